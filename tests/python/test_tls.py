"""HTTPS, and what the gateway says of a certificate or a key that it cannot use."""

import re
import subprocess

import pytest

from harness import ACCESS_KEY, BINARY, MIB, connect, noise

MAKE_FILES = """
new() { openssl req -x509 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1 "$@"; }
new -newkey rsa:2048 -out cert -keyout key
new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -out other-cert -keyout other-key
new -newkey rsa:1024 -out weak-cert -keyout weak-key
openssl x509 -in cert -outform der -out "the cert.der"
openssl x509 -in cert -trustout -out cert.trusted
openssl crl2pkcs7 -nocrl -certfile cert -out cert.p7b
openssl crl2pkcs7 -nocrl -certfile cert -outform der -out cert.p7c
openssl req -new -key key -subj /CN=test -out cert.csr
openssl pkey -in key -outform der -out key.der
openssl pkey -in key -pubout -out key.pub
openssl pkey -in key -aes256 -passout pass:word -out key.locked
openssl rsa -in key -traditional -aes256 -passout pass:word -out key.legacy
openssl pkcs8 -topk8 -in key -passout pass:word -outform der -out key.locked-der
openssl pkcs12 -export -in cert -inkey key -passout pass:word -out both.pfx
cat other-cert cert > reversed
head -n 5 cert > cert.cut
head -n 5 key > key.cut
"""


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    subprocess.run(["bash", "-ec", MAKE_FILES], cwd=folder, check=True, capture_output=True)
    return folder


def complaint(cluster, certificate, key):
    command = [BINARY, "s3", "--listen=127.0.0.1:0", "--tls-cert", certificate, "--tls-key", key]
    ended = subprocess.run(command, env=cluster.environment, capture_output=True, timeout=60)
    assert ended.returncode == 1
    return ended.stderr.decode()


def test_tls_with_a_credentials_file(cluster, bucket, files, tmp_path):
    text = f"[a]\r\naws_access_key_id = {ACCESS_KEY} \r\nAWS_SECRET_ACCESS_KEY=filed\r\n"
    (tmp_path / "keys").write_text(text, encoding="utf-16")
    tls = ["--tls-cert", files / "cert", "--tls-key", files / "key"]
    endpoint = cluster.gateway("tls", *tls, "--credentials", tmp_path / "keys")
    s3 = connect(endpoint, secret="filed", verify=str(files / "cert"))
    s3.put_object(Bucket=bucket, Key="k", Body=noise(2 * MIB))
    assert s3.get_object(Bucket=bucket, Key="k")["Body"].read() == noise(2 * MIB)


@pytest.mark.parametrize(
    ("certificate", "key", "cause"),
    [
        ("the cert.der", "key", "a certificate in DER"),
        ("cert.trusted", "key", "trusted form"),
        ("cert.p7b", "key", "PKCS #7"),
        ("cert.p7c", "key", "PKCS #7"),
        ("both.pfx", "both.pfx", "PKCS #12"),
        ("cert", "key.der", "a private key in DER"),
        ("cert", "key.locked", "encrypted"),
        ("cert", "key.legacy", "encrypted"),
        ("cert", "key.locked-der", "encrypted"),
    ],
)
def test_file_of_another_form_gets_a_cure_that_works(cluster, files, certificate, key, cause):
    said = complaint(cluster, files / certificate, files / key)
    assert cause in said
    (cure,) = re.findall("`(openssl .*)`", said)
    # The operator would type the passphrase.
    cure += " -passin pass:word" if cause in ("encrypted", "PKCS #12") else ""
    subprocess.run(cure, shell=True, check=True, capture_output=True)
    certificate, key = (it if it in ("cert", "key") else f"{it}.pem" for it in (certificate, key))
    endpoint = cluster.gateway("cured", "--tls-cert", files / certificate, "--tls-key", files / key)
    assert "Buckets" in connect(endpoint, verify=str(files / "cert")).list_buckets()
    cluster.kill("cured")


@pytest.mark.parametrize(
    ("certificate", "key", "said"),
    [
        ("key", "cert", "/key: is a private key, not a certificate; swap"),
        ("key", "key", "/key: is a private key; give the certificate"),
        ("cert", "cert", "/cert: is a certificate; give its private key"),
        ("cert", "other-key", "/other-key: does not match the certificate"),
        ("cert", "key.pub", "/key.pub: is a public key"),
        ("cert.csr", "key", "/cert.csr: is a request for a certificate"),
        ("reversed", "key", "/reversed: the key's certificate is number 2"),
        ("weak-cert", "weak-key", "2048 bits or more"),
        ("cert.cut", "key", "/cert.cut: its PEM text is cut short"),
        ("cert", "key.cut", "/key.cut: its PEM text is cut short"),
    ],
)
def test_wrong_file_is_named_for_what_it_is(cluster, files, certificate, key, said):
    assert said in complaint(cluster, files / certificate, files / key)
