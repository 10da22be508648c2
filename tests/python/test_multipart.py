import base64
import hashlib
import zlib

import pytest

from harness import MIB, noise, refused

PARTS = [noise(5 * MIB, 1), noise(5 * MIB + 3, 2), b"tail"]
WHOLE = b"".join(PARTS)


def crc32(data):
    return zlib.crc32(data).to_bytes(4)


def begin(s3, bucket, key="k", **options):
    upload = s3.create_multipart_upload(Bucket=bucket, Key=key, **options)
    return {"Bucket": bucket, "Key": key, "UploadId": upload["UploadId"]}


def send(s3, upload, bodies):
    return [
        {
            "PartNumber": number,
            "ETag": s3.upload_part(**upload, PartNumber=number, Body=body)["ETag"],
        }
        for number, body in enumerate(bodies, 1)
    ]


@pytest.mark.parametrize("kind", ["COMPOSITE", "FULL_OBJECT"])
def test_parts_become_one_object(s3, bucket, kind):
    upload = begin(s3, bucket, ChecksumAlgorithm="CRC32", ChecksumType=kind, Metadata={"a": "b"})
    send(s3, upload, [b"replaced", b"replaced", b"replaced", b"left out"])
    parts = send(s3, upload, PARTS)
    pages = s3.get_paginator("list_parts").paginate(**upload, PaginationConfig={"PageSize": 3})
    assert [it["Size"] for page in pages for it in page["Parts"]] == [*map(len, PARTS), 8]

    etag = hashlib.md5(b"".join(hashlib.md5(part).digest() for part in PARTS)).hexdigest()
    checksum = base64.b64encode(crc32(b"".join(map(crc32, PARTS)))).decode() + "-3"
    if kind == "FULL_OBJECT":
        checksum = base64.b64encode(crc32(WHOLE)).decode()
    for _again in range(2):
        done = s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
        assert (done["ETag"], done["ChecksumCRC32"]) == (f'"{etag}-3"', checksum)
    found = s3.get_object(Bucket=bucket, Key="k")
    assert (found["Body"].read(), found["Metadata"]) == (WHOLE, {"a": "b"})
    second = s3.get_object(Bucket=bucket, Key="k", PartNumber=2)
    assert (second["Body"].read(), second["PartsCount"]) == (PARTS[1], 3)
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)


def test_parts_are_copied_from_ranges(s3, bucket):
    s3.put_object(Bucket=bucket, Key="source", Body=WHOLE)
    upload, parts = begin(s3, bucket), []
    for number, span in enumerate([f"bytes=1-{6 * MIB}", "bytes=0-0"], 1):
        copied = s3.upload_part_copy(
            **upload, PartNumber=number, CopySource=f"{bucket}/source", CopySourceRange=span
        )
        parts.append({"PartNumber": number, "ETag": copied["CopyPartResult"]["ETag"]})
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    assert (
        s3.get_object(Bucket=bucket, Key="k")["Body"].read() == WHOLE[1 : 6 * MIB + 1] + WHOLE[:1]
    )


def test_wrong_completion_changes_nothing(s3, bucket):
    upload = begin(s3, bucket, ChecksumAlgorithm="CRC32", ChecksumType="FULL_OBJECT")
    parts = send(s3, upload, [b"small", b"last"])
    for named, options, code in [
        (parts, {}, "EntityTooSmall"),
        (parts[::-1], {}, "InvalidPartOrder"),
        ([{"PartNumber": 1, "ETag": parts[1]["ETag"]}], {}, "InvalidPart"),
        (parts[:1], {"ChecksumCRC32": "AAAAAA=="}, "BadDigest"),
    ]:
        with refused(code, 400):
            s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": named}, **options)
    s3.abort_multipart_upload(**upload)
    with refused("NoSuchUpload", 404):
        s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts[:1]})
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_uploads_are_listed_by_key(s3, bucket):
    uploads = [begin(s3, bucket, key) for key in ["z", "a/1", "z", "a/2", "m"]]
    paginator = s3.get_paginator("list_multipart_uploads")
    pages = paginator.paginate(Bucket=bucket, PaginationConfig={"PageSize": 1})
    listed = [(it["Key"], it["UploadId"]) for page in pages for it in page["Uploads"]]
    assert listed == sorted((it["Key"], it["UploadId"]) for it in uploads)
    folders = s3.list_multipart_uploads(Bucket=bucket, Delimiter="/")
    assert (folders["CommonPrefixes"], len(folders["Uploads"])) == ([{"Prefix": "a/"}], 3)
