"""S3 clients that are pointed at a local store, and can be at nothing else."""

import json
import os
import uuid
from contextlib import contextmanager
from xml.etree import ElementTree

import boto3
import pytest
import urllib3
from botocore.config import Config
from botocore.exceptions import ClientError

from decastore_deploy.ports import free_ports, is_listening
from tests.support.processes import wait_until


def variables(store):
    return dict(line.split("=", 1) for line in (store.root / "s3.env").read_text().splitlines())


def environment(store, home):
    """For a tool: none of the user's own AWS settings, no proxy and no instance metadata."""
    return {
        "PATH": os.environ["PATH"],
        "HOME": str(home),
        "AWS_EC2_METADATA_DISABLED": "true",
    } | variables(store)


def s3_client(store, key=None, url=None, verify=None, **config):
    found = variables(store)
    return boto3.session.Session().client(
        "s3",
        endpoint_url=url or found["AWS_ENDPOINT_URL"],
        region_name="us-east-1",
        aws_access_key_id=key["id"] if key else found["AWS_ACCESS_KEY_ID"],
        aws_secret_access_key=key["secret"] if key else found["AWS_SECRET_ACCESS_KEY"],
        verify=verify,
        config=Config(**{"retries": {"total_max_attempts": 1}, "proxies": {}} | config),
    )


def new_bucket(s3):
    name = f"b-{uuid.uuid4().hex[:12]}"
    s3.create_bucket(Bucket=name)
    return name


def read(s3, bucket, key, **options):
    return s3.get_object(Bucket=bucket, Key=key, **options)["Body"].read()


def error_of(act, **arguments):
    with pytest.raises(ClientError) as caught:
        act(**arguments)
    return caught.value.response["Error"]


def refusal(act, **arguments):
    return error_of(act, **arguments)["Code"]


def fetch(method, url, **options):
    """A plain HTTP request, which follows no redirect and decodes no body."""
    with urllib3.PoolManager(retries=False, timeout=60) as http:
        return http.request(method, url, decode_content=False, **options)


def error_code(reply):
    assert reply.status >= 400, reply.status
    return ElementTree.fromstring(reply.data).findtext("Code")


def link(s3, bucket, key, operation="get_object", expires_s=3600, **options):
    return s3.generate_presigned_url(operation, {"Bucket": bucket, "Key": key} | options, expires_s)


def tag_set(tags):
    return {"TagSet": [{"Key": key, "Value": value} for key, value in sorted(tags.items())]}


def public_policy(bucket, keys="*", **changes):
    """A policy that lets anyone get these keys, with `changes` to its one statement."""
    statement = {
        "Effect": "Allow",
        "Principal": "*",
        "Action": "s3:GetObject",
        "Resource": f"arn:aws:s3:::{bucket}/{keys}",
    }
    return json.dumps({"Version": "2012-10-17", "Statement": [statement | changes]})


@contextmanager
def another_gateway(store, *flags):
    """Yields the port of a further gateway of the store."""
    [port] = free_ports(1)
    with store.spawn("s3", f"--port={port}", *flags, stderr=None) as gateway:
        try:
            wait_until(lambda: is_listening(port))
            yield port
        finally:
            gateway.terminate()
