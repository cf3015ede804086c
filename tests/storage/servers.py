"""S3 servers for tests, a proxy that injects faults before them, and copying folders in and out.

On a test host, `python -m tests.storage.servers` runs `serve FOLDER ADDRESS` or `copy FROM TO`.
"""

import http.client
import json
import os
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from tests.farm.processes import wait_for
from vinbatch.job.storage.path import as_path
from vinbatch.job.system import temporary_environment

KEY, SECRET = "AKIADUMMYDUMMYDUMMY0", "dummy-secret-dummy-secret"
SEAWEED_PORT, PROXY_PORT = 8333, 9000
ON_MOTO = os.getenv("VINBATCH_TEST_S3") != "seaweedfs"


def client_variables(endpoint):
    """Return variables with which boto3 asks nothing but `endpoint`, and reads none of the user's files."""
    return {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_CONFIG_FILE": "/dev/null",
        "AWS_SHARED_CREDENTIALS_FILE": "/dev/null",
        "no_proxy": "*",
    }


class FaultyProxy(ThreadingHTTPServer):
    """Passes requests to a port on loopback, except as `fault(request)` says.

    That returns None, an HTTP status with an S3 error code, "drop" to hang up at once, "lose" to hang up
    instead of passing the answer on, or "cut" to pass on half of it. `record` is told of each answer.
    """

    def __init__(self, target_port, address=("127.0.0.1", 0)):
        super().__init__(address, _ProxyHandler)
        self.target_port = target_port
        self.url = "http://{}:{}".format(*self.server_address)
        self.reset()
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def reset(self):
        self.fault = lambda request: None
        self.answers = []
        self.record = lambda *answer: self.answers.append(answer)

    def bytes_read(self, suffix=""):
        return sum(size for method, path, size in self.answers if method == "GET" and path.endswith(suffix))

    def handle_error(self, request, client_address):
        """Clients are killed on purpose."""


class _ProxyHandler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def forward(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.fault(self)
        self.close_connection = isinstance(fault, str)
        if fault == "drop":
            return
        if isinstance(fault, tuple):
            said = f"{fault[1]} for {self.headers['Authorization']}"  # as servers do, it quotes the key
            data = f"<Error><Code>{fault[1]}</Code><Message>{said}</Message></Error>".encode()
            status, headers = fault[0], [("Content-Length", len(data))]
        else:
            target = http.client.HTTPConnection("127.0.0.1", self.server.target_port)
            passed = {name: value for name, value in self.headers.items() if name != "Expect"}
            target.request(self.command, self.path, body, passed)
            with target.getresponse() as answer:
                status, data = answer.status, answer.read()
                length = answer.getheader("Content-Length", 0) if self.command == "HEAD" else len(data)
                own = "content-length", "transfer-encoding", "connection"
                headers = [pair for pair in answer.getheaders() if pair[0].lower() not in own]
                headers.append(("Content-Length", length))
            target.close()
            self.server.record(self.command, self.path, len(data))
        if fault != "lose":
            self.send_response_only(status)
            for name, value in headers:
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else data[: len(data) // (1 + (fault == "cut"))])

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward


def enter_private_network():
    """Start this program again in a network namespace that has loopback only, unless it is in one."""
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        script = 'ip link set lo up && exec "$@"'
        os.execvp(
            "unshare", ["unshare", "--net", "sh", "-c", script, "sh", sys.executable, *sys.orig_argv[1:]]
        )


@contextmanager
def seaweedfs(folder):
    """Run SeaweedFS on loopback with the bucket `archive`. The caller must have its own network namespace."""
    routes = subprocess.run(["ip", "route", "show", "default"], capture_output=True, check=True).stdout
    assert not routes, "SeaweedFS is started only where there is no way out"
    folder.mkdir(parents=True)
    keys = [{"accessKey": KEY, "secretKey": SECRET}]
    (folder / "s3.json").write_text(
        json.dumps({"identities": [{"name": "test", "credentials": keys, "actions": ["Admin"]}]})
    )
    flags = "-ip=127.0.0.1 -master.telemetry=false -master.volumeSizeLimitMB=1000 -volume.max=200 -s3"
    files = f"-s3.port.iceberg=0 -s3.port={SEAWEED_PORT} -dir=/tmp -s3.config=/tmp/s3.json"
    # It makes sockets of fixed names in /tmp, so `folder` takes that place. Its program may be there too.
    script = f'exec 3<"$(command -v weed)" && mount --bind . /tmp && exec /dev/fd/3 server {flags} {files}'
    command = "unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-c", script
    thrifty = os.environ | {"GOMAXPROCS": "1", "GOGC": "400", "WEED_MASTER_VOLUME_GROWTH_COPY_1": "1"}
    with (
        (folder / "log").open("wb") as log,
        subprocess.Popen(command, cwd=folder, env=thrifty, stdout=log, stderr=log) as server,
        temporary_environment(client_variables(f"http://127.0.0.1:{SEAWEED_PORT}")),
    ):

        def is_up():
            assert server.poll() is None, (folder / "log").read_text()
            with socket.socket() as probe:
                return not probe.connect_ex(("127.0.0.1", SEAWEED_PORT))

        try:
            wait_for(is_up, "SeaweedFS", 0.2)
            bucket = as_path("s3://archive")
            bucket.request("create_bucket", Key=None)
            yield bucket
        finally:
            server.kill()


def copy_folder(source, target):
    """Copy all files below one folder to another. Either may be in a bucket."""
    for file in source.glob("**/*"):
        if file.is_file():
            copy = target / file.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(file.read_bytes())


def _serve(folder, address):
    """Serve a bucket until killed. Storage is away while `folder/away` exists. Answers are printed."""
    with seaweedfs(folder):
        proxy = FaultyProxy(SEAWEED_PORT, (address, PROXY_PORT))
        proxy.fault = lambda request: "drop" if (folder / "away").exists() else None
        proxy.record = lambda *answer: sys.stdout.write(json.dumps(answer) + "\n")
        (folder / "ready").touch()
        threading.Event().wait()


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        _serve(Path(sys.argv[2]), sys.argv[3])
    else:
        copy_folder(*map(as_path, sys.argv[2:]))
