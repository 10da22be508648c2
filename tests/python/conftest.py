import uuid

import pytest

from harness import Cluster, connect


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("dbqs"))
    cluster.create()
    yield cluster
    cluster.stop()


@pytest.fixture
def blank(tmp_path):
    """A folder and free ports, for one test's own cluster."""
    cluster = Cluster(tmp_path)
    yield cluster
    cluster.stop()


@pytest.fixture(scope="session")
def endpoint(cluster):
    return cluster.gateway("gateway", "--domain", "s3.test")


@pytest.fixture(scope="session")
def s3(endpoint):
    return connect(endpoint)


@pytest.fixture
def bucket(s3):
    name = f"b{uuid.uuid4().hex}"
    s3.create_bucket(Bucket=name)
    return name
