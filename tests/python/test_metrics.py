import json
import re
import subprocess
import urllib.request

import urllib3

from harness import ROOT, connect, wait_until

ALERTS = ROOT / "deploy/alerts.yml"


def scrape(cluster):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return direct.open(f"http://{cluster.address(1)}/metrics").read().decode()


def reading(cluster, series):
    return float(re.findall(rf"^{re.escape(series)} (\S+)$", scrape(cluster), re.M)[0])


def test_metrics_pass_promtool_and_follow_what_happens(blank):
    cluster = blank
    cluster.create(settings=["epoch_min=0s"])
    writes = 'dbqs_request_duration_seconds_count{kind="write"}'
    assert reading(cluster, writes) == 0
    for key in range(10):
        cluster.run("put", f"b/{key}", stdin=b"value")
    cluster.admin("set", "lease=1h")
    wait_until(lambda: reading(cluster, "dbqs_epoch") == 2)
    assert reading(cluster, writes) > 0
    assert reading(cluster, 'dbqs_request_duration_seconds_sum{kind="write"}') > 0
    assert reading(cluster, 'dbqs_stored_objects{kind="record"}') > 0
    assert reading(cluster, "dbqs_commit_duration_seconds_count") > 0
    subprocess.run(["promtool", "check", "metrics"], input=scrape(cluster), text=True, check=True)


def test_alerts_are_valid_and_name_only_metrics_that_exist(cluster):
    subprocess.run(["promtool", "check", "rules", ALERTS], check=True)
    subprocess.run(["promtool", "test", "rules", ROOT / "tests/python/alerts_test.yml"], check=True)
    named = set(re.findall(r"dbqs_\w+", ALERTS.read_text()))
    assert named and named <= set(re.findall(r"^dbqs_\w+", scrape(cluster), re.M))


def test_gateway_counts_and_logs_requests_without_their_secrets(cluster, bucket):
    address = f"127.0.0.1:{cluster.base + 5}"
    s3 = connect(cluster.gateway("watched", "--metrics", address, "--access-log", "access.log"))
    s3.put_object(Bucket=bucket, Key="k", Body=b"12345")
    url = s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "absent"})
    assert urllib3.request("GET", url).status == 404
    metrics = urllib3.request("GET", f"http://{address}/metrics").data
    cluster.kill("watched")

    subprocess.run(["promtool", "check", "metrics"], input=metrics, check=True)
    assert b'dbqs_s3_requests_total{operation="GetObject",status="404"} 1' in metrics
    assert b'dbqs_s3_bytes_total{direction="received"} 5' in metrics
    log = (cluster.folder / "access.log").read_text()
    lines = [json.loads(line) for line in log.splitlines()]
    assert [(it["operation"], it["key"], it["error"]) for it in lines] == [
        ("PutObject", "k", None),
        ("GetObject", "absent", "NoSuchKey"),
    ]
    assert url.split("Signature=")[1] not in log
