"""Requests to S3: retries, errors in plain words, and a count of the traffic.

boto3 finds the endpoint and the credentials. No text of its own or of the server's is passed on, as that
can quote a key: a message is chosen by the error's code.
"""

import errno
import os
import random
import threading
import time
from collections import Counter
from collections.abc import Mapping
from functools import cache
from typing import Any

from vinbatch.job.errors import BucketError

# Seconds for which a request is repeated. Until a first answer, a wrong endpoint is likelier than an outage.
PATIENCE_SECONDS, FIRST_PATIENCE_SECONDS = 90.0, 10.0
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 4.0

_PASSING_CODES = {"RequestTimeout", "ConditionalRequestConflict", "OperationAborted", "BadDigest"}
_EXPIRED_CODES = {"ExpiredToken", "TokenRefreshRequired", "400"}  # an answer to HEAD has only its status
_NO_CREDENTIALS = errno.EACCES, "no credentials were found; set AWS_PROFILE or the AWS_* keys on every node"
_WRONG_KEYS = errno.EACCES, "the credentials were not accepted; check the profile or the AWS_* keys"
_EXPIRED = errno.ETIMEDOUT, "the credentials have expired; renew them, then run the same command again"
ARCHIVED = (
    "is archived (Glacier); restore it with `aws s3api restore-object`, then run the same command again"
)
_FAULTS = {
    "NoSuchBucket": (errno.ENODEV, "no such bucket; check its name, or create it"),
    "NoSuchUpload": (errno.ESTALE, "its upload was aborted; run the same command again"),
    "InvalidObjectState": (errno.EAGAIN, ARCHIVED),
    "RequestTimeTooSkewed": (errno.EACCES, "this machine's clock is wrong; set it"),
    "ParamValidationError": (errno.EINVAL, "not a valid bucket name or key; check the path"),
    "UnicodeEncodeError": (errno.EINVAL, "a key must be valid UTF-8; choose another name"),
    "SSLError": (errno.EACCES, "the server's certificate was not accepted; check AWS_CA_BUNDLE"),
    **dict.fromkeys(("InvalidAccessKeyId", "SignatureDoesNotMatch", "InvalidToken"), _WRONG_KEYS),
    **dict.fromkeys(("NoCredentialsError", "PartialCredentialsError", "ProfileNotFound"), _NO_CREDENTIALS),
    **dict.fromkeys((*_EXPIRED_CODES, "UnauthorizedSSOTokenError", "TokenRetrievalError"), _EXPIRED),
}

_lock = threading.Lock()
_traffic: Counter[str] = Counter()
_answered: set[object] = set()  # the settings under which a server has answered


def add_traffic(counts: Mapping[str, int]) -> None:
    """Add to this process's `requests`, `bytes_read` and `bytes_written`."""
    with _lock:
        _traffic.update(counts)


def take_traffic() -> Counter[str]:
    """Return the traffic since the last call."""
    with _lock:
        taken = +_traffic
        _traffic.clear()
    return taken


def request(url: str, operation: str, **parameters: Any) -> dict[str, Any]:
    """Call one of boto3's S3 operations for the object `url`. A body in the answer is read into bytes.

    Throttling, server errors and lost connections are retried after growing pauses. Expired credentials are
    looked up again. Raises FileNotFoundError, FileExistsError if a condition fails, or else BucketError.
    """
    settings = frozenset(pair for pair in os.environ.items() if pair[0].startswith("AWS_"))
    deadline = time.monotonic() + (PATIENCE_SECONDS if settings in _answered else FIRST_PATIENCE_SECONDS)
    pause, renewed = _FIRST_PAUSE_SECONDS, False
    while True:
        add_traffic({"requests": 1})
        try:
            answer: dict[str, Any] = getattr(_connect(settings), operation)(**parameters)
            if "Body" in answer:
                answer["Body"] = answer["Body"].read()
        except ImportError:
            raise BucketError(url, errno.ENOSYS, "needs boto3; run: pip install 'vinbatch[s3]'") from None
        except Exception as error:
            code, status = _identify(error)
        else:
            _answered.add(settings)
            sent, received = parameters.get("Body", b""), answer.get("Body", b"")
            add_traffic({"bytes_read": len(received), "bytes_written": len(sent)})
            return answer
        if status:
            _answered.add(settings)
        passing = status is None or status == 429 or status in range(502, 505) or status == 500
        if code in _EXPIRED_CODES and not renewed:
            renewed = True
            _connect.cache_clear()  # a new session reads the credentials file again
        elif not (passing or code in _PASSING_CODES):
            raise _translate(url, code, status)
        elif time.monotonic() > deadline:
            cause = f"the storage does not answer ({code}); check the network and AWS_ENDPOINT_URL"
            raise BucketError(url, errno.EHOSTUNREACH, cause)
        else:
            time.sleep(pause * random.uniform(0.5, 1))  # at random, so that workers do not return together
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)


@cache
def _connect(_settings: object) -> Any:
    """Return an S3 client, which threads may share. A change in the AWS_* variables makes a new one."""
    import boto3
    from botocore.config import Config

    config = Config(
        retries={"mode": "standard", "total_max_attempts": 1},
        connect_timeout=10,
        read_timeout=60,
        max_pool_connections=32,
        request_checksum_calculation="when_required",  # uploads carry an MD5, which every server knows
        response_checksum_validation="when_required",
    )
    return boto3.Session().client("s3", config=config)


def _identify(error: Exception) -> tuple[str, int | None]:
    """Return an error's code and HTTP status. The status is None if the network failed, 0 if boto3 did."""
    from botocore import exceptions

    if isinstance(error, exceptions.ClientError):
        return error.response["Error"].get("Code", ""), error.response["ResponseMetadata"]["HTTPStatusCode"]
    network = exceptions.ConnectionError, exceptions.HTTPClientError, exceptions.IncompleteReadError
    lost = isinstance(error, network) and not isinstance(error, exceptions.SSLError)
    return type(error).__name__, None if lost or type(error).__module__.startswith("urllib3") else 0


def _translate(url: str, code: str, status: int | None) -> Exception:
    """Return the exception for an error that a retry does not mend."""
    if code in _FAULTS:
        return BucketError(url, *_FAULTS[code])
    if status == 404:
        return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), url)
    if status == 412:
        return FileExistsError(errno.EEXIST, "Written by another program meanwhile", url)
    if status == 403:
        return BucketError(
            url, errno.EACCES, "access is denied; check the credentials and the bucket's policy"
        )
    return BucketError(
        url, errno.EINVAL, f"the request failed ({code}); check the path and the AWS_* settings"
    )
