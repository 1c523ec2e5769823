"""Gives each test an Airflow of its own, with nothing in it but the admin.

usage: airflow_copies.py TEMPLATE PORT

Roles, users and global rights belong to a whole Airflow, so tests that shared one would see each other. Starting one
takes many seconds, nearly all of them to load the code. This program loads it once, and forks for each connection.

A client sends one line of JSON: the settings to change, as variables, with null for Airflow's default. The reply is a
line with the server's `url` and its `dags` folder. Each further line is one of COMMANDS, and is answered with `done`.
The server ends with the connection.
"""

import gc
import json
import os
import shutil
import signal
import socket
import socketserver
import sys
import tempfile
import traceback
from pathlib import Path

TEMPLATE, PORT = Path(sys.argv[1]), int(sys.argv[2])
COMMANDS = ["dags reserialize", "sync-perm"]
database = TEMPLATE / "airflow.db"


def variables(folder: Path) -> dict[str, str]:
    bundle = {"name": "dags-folder", "classpath": "airflow.dag_processing.bundles.local.LocalDagBundle"}
    return {
        "AIRFLOW_HOME": str(folder),
        "AIRFLOW__DAG_PROCESSOR__DAG_BUNDLE_CONFIG_LIST": json.dumps([bundle | {"kwargs": {"path": f"{folder}/dags"}}]),
        "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN": f"sqlite:///{folder}/airflow.db?timeout=60",
    }


def redirect(_dialect: object, _record: object, arguments: list[str], _options: object) -> None:
    """Airflow reads its database's address only once, so a fork changes it in SQLAlchemy's `do_connect` event."""
    arguments[0] = str(database)


def serve(listener: socket.socket, settings: dict[str, str | None]) -> None:
    if not settings:
        uvicorn.Server(uvicorn.Config(app, timeout_keep_alive=600, log_level="warning")).run([listener])
        return
    # Settings are read as the code is loaded, so these need a new process.
    env = {name: value for name, value in {**os.environ, **settings}.items() if value is not None}
    listener.set_inheritable(True)
    options = [f"--fd={listener.fileno()}", "--timeout-keep-alive=600", "--log-level=warning"]
    os.execve(sys.executable, [sys.executable, "-m", "uvicorn", "airflow.api_fastapi.main:app", *options], env)


class Copy(socketserver.StreamRequestHandler):
    def handle(self) -> None:
        global database
        settings = json.loads(self.rfile.readline())
        with tempfile.TemporaryDirectory(dir=TEMPLATE.parent, prefix="airflow-") as name:
            folder = Path(shutil.copytree(TEMPLATE, name, dirs_exist_ok=True))
            database = folder / "airflow.db"
            os.environ.update(variables(folder))
            with socket.create_server(("127.0.0.1", 0)) as listener:
                listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                url = f"http://127.0.0.1:{listener.getsockname()[1]}"
                if not (server := os.fork()):
                    try:
                        serve(listener, settings)
                    finally:
                        traceback.print_exc()
                        os._exit(1)
            try:
                self.wfile.write(f"{json.dumps({'url': url, 'dags': f'{folder}/dags'})}\n".encode())
                for line in self.rfile:
                    command = parser.parse_args(COMMANDS[COMMANDS.index(line.decode().strip())].split())
                    command.func(command)
                    self.wfile.write(b"done\n")
            finally:
                os.kill(server, signal.SIGKILL)
                os.waitpid(server, 0)


class Copies(socketserver.ForkingTCPServer):
    allow_reuse_address = True
    request_queue_size = max_children = 128


# It listens before the slow imports, so that an early client waits instead of failing.
copies = Copies(("127.0.0.1", PORT), Copy)
os.environ.update(variables(TEMPLATE))

import airflow.cli.commands.dag_command  # type: ignore[import-not-found]  # noqa: F401
import sqlalchemy  # type: ignore[import-not-found]
import uvicorn  # type: ignore[import-not-found]
from airflow.api_fastapi.main import app  # type: ignore[import-not-found]
from airflow.cli.cli_parser import get_parser  # type: ignore[import-not-found]
from airflow.settings import Session, engine  # type: ignore[import-not-found]

parser = get_parser()
sqlalchemy.orm.configure_mappers()
# No connection to the template may outlive this, or a copy would write to it.
Session.remove()
engine.dispose()
sqlalchemy.event.listen(sqlalchemy.Engine, "do_connect", redirect)
# A DAG file that is edited within one second must not be read from a stale cache.
sys.dont_write_bytecode = True
# The collector would otherwise touch, and so copy, every page that the forks share.
gc.freeze()
# A copy is short-lived, so it can trade memory for time.
gc.set_threshold(100_000)
copies.serve_forever(poll_interval=5)
