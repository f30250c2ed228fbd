"""S3 clients that are pointed at a local store, and can be at nothing else."""

import os
import uuid

import boto3
import pytest
from botocore.config import Config
from botocore.exceptions import ClientError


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


def refusal(act, **arguments):
    with pytest.raises(ClientError) as caught:
        act(**arguments)
    return caught.value.response["Error"]["Code"]
