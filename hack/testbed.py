"""Runs a real Kubernetes control plane, a real Keep and a real Airflow on loopback.

usage: testbed.py up | down | run COMMAND... | restart NAME | cluster

`up` leaves them running and writes .testbed/env. `run` starts its own, runs the command with the same variables,
and tidies up. `restart NAME` stops and starts one server of the test bed that TESTBED names. `cluster` starts
another control plane, without our CRDs, prints the path of its kubeconfig, and tidies up when standard input closes.
"""

import contextlib
import json
import os
import secrets
import shlex
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import tempfile
import time
import urllib.parse
import urllib.request
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# Keep would otherwise call out to telemetry and messaging services.
KEEP_SWITCHES = dict.fromkeys(["POSTHOG_DISABLED", "SENTRY_DISABLED", "PUSHER_DISABLED", "OTEL_SDK_DISABLED"], "true")
KEEP_SWITCHES |= dict.fromkeys(
    ["USE_NGROK", "KEEP_METRICS", "KEEP_LIVE_DEMO_MODE", "CONSUMER", "REDIS", "ELASTIC_ENABLED", "EE_ENABLED"], "false"
)


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in sockets]


def flags(**options: object) -> list[str]:
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]


def start(home: Path, name: str) -> None:
    server = json.loads((home / f"{name}.json").read_text())
    with (home / f"{name}.log").open("a") as log:
        process = subprocess.Popen(
            server["command"], env=server["env"], cwd=home, stdout=log, stderr=log, start_new_session=True
        )
    (home / f"{name}.pid").write_text(str(process.pid))


def define(home: Path, name: str, command: list[str], env: dict[str, str] | None = None, ready: str = "") -> None:
    (home / f"{name}.json").write_text(json.dumps({"command": command, "env": env or {}, "ready": ready}))
    start(home, name)


def running(home: Path, name: str) -> int | None:
    """The server's process id, unless it has ended and the id has perhaps gone to another program."""
    pid = int((home / f"{name}.pid").read_text())
    shown = subprocess.run(["ps", "-ww", "-o", "args=", "-p", str(pid)], capture_output=True, text=True, check=False)
    return pid if str(home) in shown.stdout else None


def await_ready(home: Path, name: str) -> None:
    url = json.loads((home / f"{name}.json").read_text())["ready"]
    deadline = time.monotonic() + 300
    while running(home, name) and time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            tls = ssl.create_default_context(cafile=home / "apiserver.crt") if url.startswith("https") else None
            direct = urllib.request.build_opener(
                urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls)
            )
            direct.open(url, timeout=5).close()
            return
        time.sleep(0.3)
    sys.exit(f"{name} did not start:\n{(home / f'{name}.log').read_text()[-3000:]}")


def stop(home: Path, name: str) -> None:
    if pid := running(home, name):
        os.killpg(pid, signal.SIGKILL)
    while running(home, name):
        time.sleep(0.05)


def await_port_closed(home: Path, name: str) -> None:
    """A killed server's last threads and children hold its port for a moment after it has left the process list."""
    port = urllib.parse.urlsplit(json.loads((home / f"{name}.json").read_text())["ready"]).port
    with contextlib.suppress(ConnectionRefusedError):
        for _ in range(600):
            with contextlib.suppress(ConnectionResetError, TimeoutError):
                socket.create_connection(("127.0.0.1", port), timeout=1).close()
            time.sleep(0.1)


def start_keep(home: Path, tools: Path, port: int) -> dict[str, str]:
    url, key = f"http://127.0.0.1:{port}", secrets.token_hex(16)
    for folder in ("keep-secrets", "keep-metrics"):
        (home / folder).mkdir()
    env = KEEP_SWITCHES | {
        "AUTH_TYPE": "DB",
        "KEEP_JWT_SECRET": secrets.token_hex(32),
        "KEEP_DEFAULT_USERNAME": "keep",
        "KEEP_DEFAULT_PASSWORD": secrets.token_hex(16),
        "KEEP_DEFAULT_API_KEYS": f"operator:admin:{key}",
        "KEEP_WORKFLOWS_DIRECTORY": str(ROOT / "hack/provisioned"),
        "DATABASE_CONNECTION_STRING": f"sqlite:///{home}/keep.db?check_same_thread=False",
        "SECRET_MANAGER_TYPE": "FILE",
        "SECRET_MANAGER_DIRECTORY": str(home / "keep-secrets"),
        "PROMETHEUS_MULTIPROC_DIR": str(home / "keep-metrics"),
        "KEEP_HOST": "127.0.0.1",
        "PORT": str(port),
        "KEEP_API_URL": url,
        "KEEP_PLATFORM_URL": url,
        "KEEP_VERSION": "0.54.2",
        "LOG_LEVEL": "WARNING",
        "HOME": str(home),
    }
    options = flags(bind=f"127.0.0.1:{port}", chdir=home, timeout=300, config="python:keep.api.config")
    worker = ["--worker-class=uvicorn.workers.UvicornWorker", "--preload"]
    define(
        home, "keep", [str(tools / "gunicorn"), "keep.api.api:get_app", *options, *worker], env, f"{url}/healthcheck"
    )
    return {"KEEP_URL": url, "KEEP_API_KEY": key}


def start_airflow(home: Path, tools: Path, copies: bool) -> dict[str, str]:
    """No scheduler or DAG processor runs, so DAG files are read only by `airflow dags reserialize`."""
    folder, password, (port, copies_port) = home / "airflow", secrets.token_hex(16), free_ports(2)
    (folder / "dags").mkdir(parents=True)
    settings = {
        "AIRFLOW_HOME": str(folder),
        "AIRFLOW_API_APPS": "core",
        "AIRFLOW__API_AUTH__JWT_SECRET": secrets.token_hex(32),
        "AIRFLOW__CORE__AUTH_MANAGER": "airflow.providers.fab.auth_manager.fab_auth_manager.FabAuthManager",
        "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
        # On a busy machine a write can wait longer for SQLite's lock than the default five seconds.
        "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN": f"sqlite:///{folder}/airflow.db?timeout=60",
        "AIRFLOW__FAB__CACHE_TTL": "0",
    }
    env, program = settings | {"HOME": str(folder)}, (tools / "airflow").resolve()
    admin = flags(username="admin", password=password, role="Admin", email="admin@example.com")
    for step in (["db", "migrate"], ["users", "create", *admin, *flags(firstname="Test", lastname="Admin")]):
        done = subprocess.run([program, *step], env=env, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode:
            sys.exit(f"airflow {step[0]} {step[1]} failed:\n{(done.stdout + done.stderr)[-3000:]}")

    url = f"http://127.0.0.1:{port}"
    variables = settings | {"AIRFLOW_URL": url, "AIRFLOW_USERNAME": "admin", "AIRFLOW_PASSWORD": password}
    if copies:
        shutil.copytree(folder, home / "airflow-template")
        command = [program.with_name("python"), ROOT / "hack/airflow_copies.py", home / "airflow-template", copies_port]
        define(home, "airflow-copies", [str(word) for word in command], env)
        variables["AIRFLOW_COPIES"] = f"127.0.0.1:{copies_port}"
    # `airflow api-server` renames its process, which would hide it from `running`.
    options = flags(host="127.0.0.1", port=port, app_dir=folder, timeout_keep_alive=600, log_level="warning")
    server = [str(program.with_name("uvicorn")), "airflow.api_fastapi.main:app", *options]
    define(home, "airflow", server, env, f"{url}/api/v2/version")
    await_ready(home, "airflow")
    return variables


def start_control_plane(home: Path, tools: Path, ports: list[int]) -> dict[str, str]:
    client, peer = (f"http://127.0.0.1:{port}" for port in ports[:2])
    etcd = flags(data_dir=home / "etcd", listen_client_urls=client, advertise_client_urls=client)
    etcd += flags(listen_peer_urls=peer, initial_advertise_peer_urls=peer, initial_cluster=f"default={peer}")
    define(home, "etcd", [str(tools / "etcd"), *etcd])

    token, key, server = secrets.token_hex(16), home / "accounts.key", f"https://127.0.0.1:{ports[2]}"
    (home / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
    subprocess.run(["openssl", "genrsa", "-out", key, "2048"], check=True, capture_output=True)
    options = flags(etcd_servers=client, bind_address="127.0.0.1", advertise_address="127.0.0.1", secure_port=ports[2])
    options += flags(cert_dir=home, token_auth_file=home / "tokens.csv", authorization_mode="RBAC")
    options += flags(endpoint_reconciler_type="none", service_cluster_ip_range="10.0.0.0/24")
    options += flags(service_account_issuer=server, service_account_key_file=key, service_account_signing_key_file=key)
    define(home, "apiserver", [str(tools / "kube-apiserver"), *options], ready=f"{server}/readyz")

    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [
            {"name": "testbed", "cluster": {"server": server, "certificate-authority": f"{home}/apiserver.crt"}}
        ],
        "users": [{"name": "admin", "user": {"token": token}}],
        "contexts": [{"name": "testbed", "context": {"cluster": "testbed", "user": "admin"}}],
        "current-context": "testbed",
    }
    (home / "kubeconfig").write_text(json.dumps(config))
    await_ready(home, "apiserver")
    return {"KUBECONFIG": str(home / "kubeconfig")}


def install_crds(home: Path, tools: Path) -> None:
    kubectl = [str(tools / "kubectl"), f"--kubeconfig={home}/kubeconfig", f"--cache-dir={home}/kubectl"]
    for step in (["apply", "--server-side"], ["wait", "--for=condition=Established"]):
        subprocess.run([*kubectl, *step, "-f", ROOT / "crds"], check=True, stdout=subprocess.DEVNULL)


def install(*parts: str) -> Path:
    return Path(subprocess.check_output([ROOT / "hack/install.sh", *parts], text=True).strip())


def up(home: Path) -> dict[str, str]:
    """TESTBED_PARTS names the parts beside the control plane. Those that are servers are started."""
    parts = os.environ.get("TESTBED_PARTS", "keep").split()
    keep_port, *ports = free_ports(4)
    # Keep is slow to start, so it does that while the rest is installed.
    env = start_keep(home, install("keep"), keep_port) if "keep" in parts else {}
    tools = install("control-plane", *parts)
    engines = [name.title() for name in ("keep", "airflow") if name in parts]
    print("==> starting the control plane, with", " and ".join(engines), file=sys.stderr)
    env |= start_control_plane(home, tools, ports)
    install_crds(home, tools)
    if "controller-manager" in parts:
        options = flags(kubeconfig=env["KUBECONFIG"], leader_elect="false", secure_port=0)
        options += flags(controllers="namespace,garbagecollector,serviceaccount,clusterrole-aggregation")
        define(home, "controller-manager", [str(tools / "kube-controller-manager"), *options])
    if "airflow" in parts:
        env |= start_airflow(home, tools, "airflow-copies" in parts)
    if "keep" in parts:
        await_ready(home, "keep")
    return env | {"TESTBED": str(home), "KUBECACHEDIR": f"{home}/kubectl", "PATH": f"{tools}:{os.environ['PATH']}"}


def down(home: Path) -> None:
    for pid_file in home.glob("*.pid"):
        stop(home, pid_file.stem)
    shutil.rmtree(home, ignore_errors=True)


@contextlib.contextmanager
def temporary_home() -> Iterator[Path]:
    home = Path(tempfile.mkdtemp(prefix="flowgrant-"))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    try:
        yield home
    finally:
        down(home)


def main(arguments: list[str]) -> int:
    home = ROOT / ".testbed"
    match arguments:
        case ["up"]:
            down(home)
            home.mkdir(mode=0o700)
            (home / "env").write_text("".join(f"export {name}={shlex.quote(v)}\n" for name, v in up(home).items()))
            print("==> ready; now run: source .testbed/env", file=sys.stderr)
        case ["down"]:
            down(home)
        case ["restart", name]:
            home = Path(os.environ["TESTBED"])
            stop(home, name)
            await_port_closed(home, name)
            start(home, name)
            await_ready(home, name)
        case ["run", *command] if command:
            with temporary_home() as home:
                return subprocess.run(command, env=os.environ | up(home), check=False).returncode
        case ["cluster"]:
            with temporary_home() as home:
                print(start_control_plane(home, install("control-plane"), free_ports(3))["KUBECONFIG"], flush=True)
                sys.stdin.read()
        case _:
            sys.exit(__doc__)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
