"""Loaded by every Python of a Ray under test: stops and logs any attempt to reach beyond loopback."""

import ipaddress
import os
import sys
import types


def _log(line):
    with open(os.environ["VINBATCH_TEST_GUARD_LOG"], "a") as log:  # noqa: PTH123
        print(line, file=log)


def _is_local(host):
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host in (None, "localhost", os.uname().nodename)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def _audit(event, arguments):
    if event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    elif event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    if not _is_local(host):
        _log(f"stopped {host}")
        raise PermissionError(f"{host} is not on loopback")


_log(f"guarding {os.getpid()}")
sys.addaudithook(_audit)

if version := os.getenv("VINBATCH_TEST_VERSION"):
    sys.modules["vinbatch._version"] = types.SimpleNamespace(__version__=version)
