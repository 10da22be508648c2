"""What reaches a gateway without a signature of its own: public downloads, CORS and forms."""

import json

import pytest
import urllib3

from harness import MIB, connect, noise, refused

http = urllib3.PoolManager(retries=False)


@pytest.fixture(scope="module")
def public(cluster):
    endpoint = cluster.gateway("public", "--allow-public")
    yield endpoint
    cluster.kill("public")


def status(url, method="GET"):
    return http.request(method, url).status


def policy(bucket, **changes):
    statement = {
        "Effect": "Allow",
        "Principal": "*",
        "Action": "s3:GetObject",
        "Resource": f"arn:aws:s3:::{bucket}/releases/*",
    }
    return json.dumps({"Version": "2012-10-17", "Statement": [{**statement, **changes}]})


def test_only_what_is_made_public_is_served_and_only_with_the_flag(s3, endpoint, public, bucket):
    owner = connect(public)
    with refused("AccessDenied", 403):
        s3.put_object(Bucket=bucket, Key="open", ACL="public-read")
    owner.put_object(Bucket=bucket, Key="open", Body=b"open", ACL="public-read")
    owner.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/open")
    owner.put_object(Bucket=bucket, Key="releases/1")
    owner.put_bucket_policy(Bucket=bucket, Policy=policy(bucket))

    assert http.request("GET", f"{public}/{bucket}/open").data == b"open"
    assert status(f"{public}/{bucket}/releases/1") == 200
    for path in ["copy", "absent", "", "open?acl", "open?tagging", "releases/1?versionId=null"]:
        assert status(f"{public}/{bucket}/{path}") == 403, path
    assert {status(f"{public}/{bucket}/open", it) for it in ("PUT", "DELETE")} == {403}
    assert status(f"{endpoint}/{bucket}/open") == 403

    owner.put_bucket_acl(Bucket=bucket, ACL="public-read")
    assert [status(f"{public}/{bucket}/{it}") for it in ("", "absent", "copy")] == [200, 404, 403]
    block = {"IgnorePublicAcls": True, "RestrictPublicBuckets": True, "BlockPublicAcls": True}
    owner.put_public_access_block(Bucket=bucket, PublicAccessBlockConfiguration=block)
    assert {status(f"{public}/{bucket}/{it}") for it in ("", "open", "releases/1")} == {403}
    with refused("AccessDenied", 403):
        owner.put_object_acl(Bucket=bucket, Key="copy", ACL="public-read")
    owner.delete_public_access_block(Bucket=bucket)
    owner.put_object_acl(Bucket=bucket, Key="open", ACL="private")
    assert [status(f"{public}/{bucket}/{it}") for it in ("open", "releases/1")] == [403, 200]


@pytest.mark.parametrize(
    "change",
    [
        {"Effect": "Deny"},
        {"Action": "s3:*"},
        {"Action": ["s3:GetObject", "s3:PutObject"]},
        {"Principal": {"AWS": "someone"}},
        {"Condition": {"Bool": {"aws:SecureTransport": "true"}}},
    ],
)
def test_policy_that_cannot_be_enforced_in_full_is_refused(public, bucket, change):
    with refused("NotImplemented", 501):
        connect(public).put_bucket_policy(Bucket=bucket, Policy=policy(bucket, **change))


def test_cors_rules_answer_preflights_and_requests(s3, endpoint, bucket):
    rule = {"AllowedOrigins": ["https://*.test"], "AllowedMethods": ["GET"], "MaxAgeSeconds": 60}
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [rule]})
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == [rule]

    def ask(method, origin, asked="GET"):
        headers = {"Origin": origin, "Access-Control-Request-Method": asked}
        answer = http.request(method, f"{endpoint}/{bucket}/k", headers=headers)
        return answer.status, answer.headers.get("Access-Control-Allow-Origin")

    assert ask("OPTIONS", "https://a.test") == (200, "https://a.test")
    assert ask("OPTIONS", "https://a.test", "PUT") == (403, None)
    assert ask("OPTIONS", "https://a.test.example") == (403, None)
    assert ask("GET", "https://a.test") == (403, "https://a.test")


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_form_uploads_only_what_its_policy_allows(s3, endpoint, bucket, version):
    conditions = [["content-length-range", 2, 3 * MIB], {"Content-Type": "text/plain"}]
    form = connect(endpoint, signature_version=version).generate_presigned_post(
        bucket, "in/${filename}", {"Content-Type": "text/plain"}, conditions
    )

    def post(content, **changes):
        fields = {**form["fields"], **changes, "file": ("a b.txt", content)}
        return http.request("POST", form["url"], fields=fields).status

    assert [post(b"x"), post(noise(3 * MIB + 1))] == [400, 400]
    assert [post(b"xx", key="out/k"), post(b"xx", acl="private")] == [403, 403]
    assert post(b"xx", policy=form["fields"]["policy"][4:]) == 403
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0
    content = noise(3 * MIB - 4) + b"\r\n--"
    assert post(content) == 204
    stored = s3.get_object(Bucket=bucket, Key="in/a b.txt")
    assert (stored["Body"].read(), stored["ContentType"]) == (content, "text/plain")


def test_presigned_url_of_version_2_cannot_become_another_operation(endpoint, bucket):
    parameters = {"Bucket": bucket, "Key": "k"}
    url = connect(endpoint, signature_version="s3").generate_presigned_url("put_object", parameters)
    assert [status(f"{url}&retention", "PUT"), status(url, "PUT")] == [403, 200]
