"""Customers' keys, and what GetObjectAttributes says of parts."""

import base64
import hashlib

from harness import MIB, noise, refused


def customer_key(secret: bytes) -> dict[str, str]:
    return {
        "SSECustomerAlgorithm": "AES256",
        "SSECustomerKey": base64.b64encode(secret).decode(),
        "SSECustomerKeyMD5": base64.b64encode(hashlib.md5(secret).digest()).decode(),
    }


KEY = customer_key(b"k" * 32)


def test_customer_key_is_needed_for_any_range_of_any_part(s3, cluster, bucket):
    key, pieces = {"Bucket": bucket, "Key": "k"}, [noise(5 * MIB + 3, 1), noise(1000, 2)]
    created = s3.create_multipart_upload(**key, **KEY, ChecksumAlgorithm="CRC32")
    upload, parts = {**key, "UploadId": created["UploadId"]}, []
    with refused("InvalidRequest", 400):
        s3.upload_part(**upload, PartNumber=1, Body=b"in the clear")
    for number, piece in enumerate(pieces, 1):
        part = s3.upload_part(**upload, **KEY, PartNumber=number, Body=piece)
        parts.append({"PartNumber": number, **{it: part[it] for it in ("ETag", "ChecksumCRC32")}})
    s3.complete_multipart_upload(**upload, **KEY, MultipartUpload={"Parts": parts})

    whole, seam = b"".join(pieces), len(pieces[0])
    assert s3.get_object(**key, **KEY)["Body"].read() == whole
    across = s3.get_object(**key, **KEY, Range=f"bytes={seam - 21}-{seam + 20}")
    assert across["Body"].read() == whole[seam - 21 : seam + 21]
    assert s3.list_objects_v2(Bucket=bucket)["Contents"][0]["Size"] == len(whole)
    assert pieces[1][:16] not in cluster.run("get", f"{bucket}/k")
    for other in ({}, customer_key(b"x" * 32)):
        with refused("InvalidRequest", 400):
            s3.get_object(**key, **other)

    listed = s3.get_object_attributes(**key, **KEY, ObjectAttributes=["ObjectParts"])
    assert [(it["Size"], it["ChecksumCRC32"]) for it in listed["ObjectParts"]["Parts"]] == [
        (len(piece), part["ChecksumCRC32"]) for piece, part in zip(pieces, parts, strict=True)
    ]
    source = {f"CopySource{name}": value for name, value in KEY.items()}
    s3.copy_object(Bucket=bucket, Key="plain", CopySource=key, **source)
    assert cluster.run("get", f"{bucket}/plain") == whole


def test_aes256_is_reported_and_kms_is_refused(s3, bucket):
    key = {"Bucket": bucket, "Key": "k"}
    assert s3.put_object(**key, ServerSideEncryption="AES256")["ServerSideEncryption"] == "AES256"
    assert s3.head_object(**key)["ServerSideEncryption"] == "AES256"
    with refused("NotImplemented", 501):
        s3.put_object(**key, ServerSideEncryption="aws:kms")
