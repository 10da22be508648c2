"""Text goes in and out unchanged, in XML and in headers."""

import json
from xml.etree import ElementTree

import pytest

from harness import refused
from raw import Request, call, code_of, sha256
from rust import run_rust


def keys(s3, bucket):
    return [it["Key"] for it in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]


def texts(answer, tag):
    assert answer[0] == 200
    return [it.text for it in ElementTree.fromstring(answer[1]).findall(f".//{{*}}{tag}")]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("dir/<![CDATA[x]]>", "dir/x"),
        ("dir/<![CDATA[&amp;<]]>y", "dir/&amp;<y"),
        ("dir/<!-- no -->x<?no?>", "dir/x"),
        ("dir/&#x1F600;&#128512;&lt;", "dir/😀😀<"),
        ("dir/&#13;", "dir/\r"),
        ("dir/\r\n", "dir/\r\n"),
        ("dir/&#1;", "dir/\x01"),
        ("dir/ ", "dir/ "),
    ],
)
def test_batch_delete_removes_the_key_that_it_names(endpoint, s3, bucket, written, meant):
    for key in ("dir/", meant):
        s3.put_object(Bucket=bucket, Key=key)
    body = f"<Delete>\n <Object><Key>{written}</Key></Object>\n</Delete>\n".encode()
    assert call(endpoint, "POST", f"/{bucket}?delete", {}, body)[0] == 200
    assert keys(s3, bucket) == ["dir/"]


@pytest.mark.parametrize(
    "text",
    [
        "<Delete>{}<DryRun>true</DryRun></Delete>",
        "<Delete>{}stray</Delete>",
        "<Delete>{}<Quiet>perhaps</Quiet></Delete>",
        "<Delete dry='1'>{}</Delete>",
        "<Delete>{}",
        "<Delete>{}</Delete><Delete/>",
        "<!DOCTYPE Delete [<!ENTITY x 'y'>]><Delete>{}</Delete>",
        "<?xml version='1.0' encoding='ISO-8859-1'?><Delete>{}<!-- é --></Delete>",
        "<Delete><Object><Key>k&x;</Key></Object></Delete>",
        "<Delete><Object><Key>k<b/></Key></Object></Delete>",
        "<Delete><Object><Key>k</Key><Key>k</Key></Object></Delete>",
        pytest.param("<a>" * 100_000, id="deep"),
    ],
)
def test_document_that_is_not_understood_whole_does_nothing(endpoint, s3, bucket, text):
    s3.put_object(Bucket=bucket, Key="k")
    body = text.format("<Object><Key>k</Key></Object>").encode()
    assert code_of(call(endpoint, "POST", f"/{bucket}?delete", {}, body)) == (400, "MalformedXML")
    assert keys(s3, bucket) == ["k"]


def test_tags_and_parts_are_read_as_xml(endpoint, s3, bucket):
    upload = s3.create_multipart_upload(Bucket=bucket, Key="k")["UploadId"]
    etag = s3.upload_part(Bucket=bucket, Key="k", UploadId=upload, PartNumber=12)["ETag"]
    for number, status in [("12th", 400), (" 1<![CDATA[2]]> ", 200)]:
        part = f"<Part><PartNumber>{number}</PartNumber><ETag><![CDATA[{etag}]]></ETag></Part>"
        body = f"<CompleteMultipartUpload>{part}</CompleteMultipartUpload>".encode()
        assert call(endpoint, "POST", f"/{bucket}/k?uploadId={upload}", {}, body)[0] == status
    for tag, status in [("Tag", 200), ("Tga", 400)]:
        pair = "<Key>a<![CDATA[<b>]]></Key><Value>c&#13;</Value>"
        body = f"<Tagging><TagSet><{tag}>{pair}</{tag}></TagSet></Tagging>".encode()
        assert call(endpoint, "PUT", f"/{bucket}/k?tagging", {}, body)[0] == status
    tags = s3.get_object_tagging(Bucket=bucket, Key="k")["TagSet"]
    assert tags == [{"Key": "a<b>", "Value": "c\r"}]
    with refused("InvalidTag", 400):
        s3.put_object(Bucket=bucket, Key="k", Tagging="a=%01")
    with refused("InvalidTag", 400):
        s3.put_object(Bucket=bucket, Key="k", Tagging="a=%FF")


def test_carriage_return_survives_every_answer(endpoint, s3, bucket):
    key = "photos/Icon\r"
    target = {"Bucket": bucket, "Key": key}
    created = s3.create_multipart_upload(**target)
    upload = {**target, "UploadId": created["UploadId"]}
    parts = [{"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1)["ETag"]}]
    assert texts(call(endpoint, "GET", f"/{bucket}?uploads"), "Key") == [key]
    assert created["Key"] == s3.list_parts(**upload)["Key"] == key
    assert s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})["Key"] == key
    for query in ("", "list-type=2", "versions"):
        answer = call(endpoint, "GET", f"/{bucket}?{query}")
        assert b"Icon&#13;<" in answer[1] and texts(answer, "Key") == [key]
        answer = call(endpoint, "GET", f"/{bucket}?{query}&delimiter=%0D")
        assert texts(answer, "Delimiter") == ["\r"] and key in texts(answer, "Prefix")
    deleted = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key}]})["Deleted"]
    assert deleted == [{"Key": key}]


def test_control_character_spoils_no_answer_that_can_do_without_it(endpoint, s3, bucket):
    target = {"Bucket": bucket, "Key": "a\x01"}
    upload = {**target, "UploadId": s3.create_multipart_upload(**target)["UploadId"]}
    s3.upload_part(**upload, PartNumber=1)
    parts = [{"PartNumber": 1, "ETag": s3.list_parts(**upload)["Parts"][0]["ETag"]}]
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    assert s3.list_objects(Bucket=bucket, Prefix="a\x01")["Contents"][0]["Key"] == "a\x01"
    assert b"<Key>a&#1;</Key>" in call(endpoint, "GET", f"/{bucket}")[1]
    assert code_of(call(endpoint, "PUT", f"/{bucket}/k?%01")) == (501, "NotImplemented")


def headers_of(endpoint, target):
    response = Request(endpoint, "GET", target, sha256(b""), {}).begin().getresponse()
    assert response.status == 200
    return {name: value.encode("latin-1").decode() for name, value in response.getheaders()}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("expires", "0"),
        ("expires", "2030-01-01T00:00:00Z"),
        ("content-type", "not a type"),
        ("content-type", "multipart/form-data; boundary=x"),
        ("content-disposition", 'attachment; filename="résumé.pdf"'),
        ("cache-control", ["no-cache", "no-store"]),
        ("x-amz-meta-a", ["1", "2"]),
        ("x-amz-meta-a", ""),
        ("x-amz-meta-a", "=?="),
        ("x-amz-meta-a", "=?UTF-8?B?!?="),
        ("x-amz-meta-a", "=?UTF-8?Q?plain?="),
        ("x-amz-meta-a", "=?UTF-8?B?w7w=?="),
    ],
)
def test_value_of_a_header_is_the_users_text(endpoint, bucket, name, value):
    stored = ",".join(value) if isinstance(value, list) else value
    assert call(endpoint, "PUT", f"/{bucket}/k", {name: value})[0] == 200
    assert headers_of(endpoint, f"/{bucket}/k")[name] == stored
    copy = {name: value, "x-amz-copy-source": f"{bucket}/k", "x-amz-metadata-directive": "REPLACE"}
    assert call(endpoint, "PUT", f"/{bucket}/copy", copy)[0] == 200
    assert headers_of(endpoint, f"/{bucket}/copy")[name] == stored
    assert call(endpoint, "POST", f"/{bucket}/k?uploads", {name: value})[0] == 200


def test_metadata_beyond_ascii_is_stored_as_text(cluster, endpoint, bucket):
    for value in ("ü", "=?UTF-8?B?w7w=?="):
        assert call(endpoint, "PUT", f"/{bucket}/k", {"x-amz-meta-a": value})[0] == 200
        assert json.loads(cluster.run("stat", f"{bucket}/k", "--json"))["metadata"]["a"] == "ü"
        assert headers_of(endpoint, f"/{bucket}/k")["x-amz-meta-a"] == "=?UTF-8?B?w7w=?="
    many = {f"x-amz-meta-{number}": "x" for number in range(200)}
    assert call(endpoint, "PUT", f"/{bucket}/k", many)[0] == 200


def test_read_takes_what_amazon_takes(endpoint, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"value")
    etag = s3.head_object(Bucket=bucket, Key="k")["ETag"]
    for headers, answer in [
        ({"range": "bytes=0-0,2-3"}, (200, b"value")),
        ({"range": "bytes=3-1"}, (200, b"value")),
        ({"if-modified-since": "0"}, (200, b"value")),
        ({"if-none-match": f'"other", {etag}'}, (304, b"")),
        ({"if-modified-since": "Fri, 01 Jan 2100 00:00:00 +0000"}, (304, b"")),
    ]:
        assert call(endpoint, "GET", f"/{bucket}/k", headers) == answer, headers
    overrides = "response-expires=0&response-content-disposition=%C3%BC"
    found = headers_of(endpoint, f"/{bucket}/k?{overrides}")
    assert (found["expires"], found["content-disposition"]) == ("0", "ü")


def test_copy_takes_a_source_bucket_that_only_the_sdk_could_name(cluster, s3, bucket):
    cluster.run("put", "x/k", stdin=b"value")
    s3.copy_object(Bucket=bucket, Key="k", CopySource="x/k")
    assert s3.get_object(Bucket=bucket, Key="k")["Body"].read() == b"value"


ODD_RECORDS = """
#[tokio::main]
async fn main() -> Result<(), dbqs_client::Error> {
    let client = dbqs_client::Client::from_profile("cluster/client.toml").await?;
    let names = ["", "a b", "s3:etag", "s3:checksum", "s3:tags", "s3:parts", "s3:size"];
    let odd: dbqs_client::Metadata = names.map(|it| (it.into(), "<&\\u{1}%FF".into())).into();
    let records = dbqs_client::internal::annex(&client, "BUCKET")?;
    for (number, metadata) in [(1, odd), (2, Default::default())] {
        let (key, id) = (number.to_string(), number.to_string().repeat(32));
        client.bucket("BUCKET")?.put_with_metadata(&key, "", metadata.clone()).await?;
        for record in [format!("upload/BUCKET/{id}"), format!("part/UPLOAD/0000{number}")] {
            records.put_with_metadata(&record, "", metadata.clone()).await?;
        }
        records.put_with_metadata("bucket/BUCKET", "", metadata).await?;
    }
    client.close().await;
    Ok(())
}
"""


def test_record_with_odd_or_no_metadata_spoils_no_listing(cluster, s3, bucket, tmp_path):
    upload = s3.create_multipart_upload(Bucket=bucket, Key="k")["UploadId"]
    source = ODD_RECORDS.replace("BUCKET", bucket).replace("UPLOAD", upload)
    run_rust(source, tmp_path, cluster.folder)
    assert keys(s3, bucket) == ["1", "2"]
    assert len(s3.list_object_versions(Bucket=bucket)["Versions"]) == 2
    assert s3.head_object(Bucket=bucket, Key="1")["Metadata"] == {}
    assert [it["Key"] for it in s3.list_multipart_uploads(Bucket=bucket)["Uploads"]] == ["k"]
    assert len(s3.list_parts(Bucket=bucket, Key="k", UploadId=upload)["Parts"]) == 2
    assert bucket in [it["Name"] for it in s3.list_buckets()["Buckets"]]
