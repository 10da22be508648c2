import hashlib
import re
import subprocess

from harness import BINARY, ROOT, connect, refused


def test_what_s3_stored_in_format_1_reads_the_same(blank):
    archive = ROOT / "tests/tests/format_1/cluster.tar.gz"
    subprocess.run(["tar", "-xzf", archive], cwd=blank.folder, check=True)
    addresses = [blank.address(number) for number in range(1, 6)]
    profile = blank.folder / "cluster/client.toml"
    profile.write_text(re.sub("(?m)^servers.*", f"servers = {addresses}", profile.read_text()))
    for number, address in enumerate(addresses, 1):
        settings = blank.folder / f"cluster/n{number}/node.toml"
        moved = f"seeds = {addresses}\nlisten = '{address}'\nhttp = '{address}'"
        settings.write_text(re.sub("(?m)^seeds.*", moved, settings.read_text()))
        blank.start(f"n{number}")
    s3 = connect(blank.gateway("gateway"))

    assert [it["Name"] for it in s3.list_buckets()["Buckets"]] == ["archive", "docs", "unused"]
    whole = s3.get_object(Bucket="archive", Key="whole")
    assert whole["Body"].read() == b"by S3"
    assert (whole["ContentType"], whole["Metadata"]) == ("text/plain", {"colour": "grey"})
    assert whole["ETag"] == f'"{hashlib.md5(b"by S3").hexdigest()}"'
    assert whole["ChecksumCRC32"]
    tags = s3.get_object_tagging(Bucket="archive", Key="whole")["TagSet"]
    assert tags == [{"Key": "keep", "Value": "yes"}]
    part = s3.get_object(Bucket="archive", Key="parts", PartNumber=1)
    digest = hashlib.md5(hashlib.md5(b"the only part").digest()).hexdigest()
    assert (part["Body"].read(), part["ETag"]) == (b"the only part", f'"{digest}-1"')

    with refused("NotImplemented", 501):
        s3.put_object(Bucket="archive", Key="new", Body=b"value", IfNoneMatch="*")
    command = [BINARY, "put", "archive/new", "--if-absent"]
    put = subprocess.run(
        command, env=blank.environment, input=b"value", capture_output=True, check=False
    )
    assert put.returncode == 1 and b"dbqs admin upgrade" in put.stderr
