import re
import subprocess
import urllib.request

from harness import ROOT, wait_until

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
