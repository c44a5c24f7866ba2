"""A server and its clients as containers on an internal network, from start to teardown."""

import json
import os
import secrets
import signal
import subprocess
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

from .image import IMAGE
from .tools import CHECKOUT, call, compose, say, succeeds
from .users import hand_over, image_user_id, is_rootless

SERVER = "server"
# Where a client finds its shard, the server keeps its results, and all see the user's own files.
SHARDS = "/shards"
RESULTS = "/job"
SHARED = "/shared"
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1)

_STATISTICS = "/sys/class/net/eth0/statistics"
# A bucket of one full frame, so that no saved-up credit lets a message through unthrottled.
_BUCKET = ("burst", "1600", "limit", "64mb")


@dataclass(frozen=True)
class Traffic:
    """What the clients' network interfaces counted, summed over the clients."""

    bytes_up: int
    bytes_down: int

    def __sub__(self, other: Self) -> "Traffic":
        return Traffic(self.bytes_up - other.bytes_up, self.bytes_down - other.bytes_down)


class Cluster:
    """Running containers, on which any number of jobs can be launched in turn."""

    def __init__(self, name: str, clients: int) -> None:
        self.name = name
        self.clients = [f"client{number}" for number in range(1, clients + 1)]
        self.machines = [SERVER, *self.clients]

    def container(self, machine: str) -> str:
        return f"{self.name}-{machine}"

    def execute(self, machine: str, *words: object) -> str:
        return call("docker", "exec", self.container(machine), *words)

    def launch(self, *flags: object) -> "subprocess.Popen[bytes]":
        """Start `detvr run`, which prints where this process does."""
        command = ["docker", "exec", self.container(SERVER), *self._job(flags)]
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)

    def run(self, *flags: object) -> None:
        """Run a job that must succeed, and print nothing."""
        self.execute(SERVER, *self._job(flags))

    def _job(self, flags: Sequence[object]) -> list[str]:
        """Rank 0 is on the server, and each client has one rank."""
        ranks = ["-hosts", ",".join(self.machines), "-n", len(self.machines)]
        words = ["node.sh", "launch", *ranks, "detvr", "run", "--shards", SHARDS, *flags]
        return [str(word) for word in words]

    def ask_to_stop(self) -> None:
        """Have the job, if there is one, checkpoint and end."""
        succeeds("docker", "exec", self.container(SERVER), "node.sh", "stop")

    def paused(self) -> list[str]:
        filters = ["--filter", f"name={self.name}", "--filter", "status=paused"]
        names = call("docker", "ps", *filters, "--format", "{{.Names}}").split()
        return [machine for machine in self.machines if self.container(machine) in names]

    def casualties(self) -> list[str]:
        """The machines that run no command. Docker may still list a killed one as running."""
        with ThreadPoolExecutor() as pool:
            answers = pool.map(
                lambda machine: succeeds("docker", "exec", self.container(machine), "true"),
                self.machines,
            )
        return [name for name, answer in zip(self.machines, answers, strict=True) if not answer]

    def traffic(self) -> Traffic:
        files = [f"{_STATISTICS}/{way}_bytes" for way in ("tx", "rx")]
        counts = [self.execute(client, "cat", *files).split() for client in self.clients]
        return Traffic(*(sum(map(int, column)) for column in zip(*counts, strict=True)))

    def limit_rates(self, up: int | None, down: int | None) -> None:
        """Give each client's link these rates, in bits a second; None leaves a direction alone.

        A queue can only slow what leaves an interface. Every broadcast goes to all the clients, so
        the server's one queue gets the sum of their rates down.
        """
        rates = dict.fromkeys(self.clients, up) | {SERVER: down and down * len(self.clients)}
        for machine, rate in rates.items():
            if rate:
                # A visitor in the machine's network namespace, so the job needs no privilege.
                visit = [f"--network=container:{self.container(machine)}", "--user=root"]
                visit += ["--cap-drop=ALL", "--cap-add=NET_ADMIN"]
                queue = ["dev", "eth0", "root", "tbf", "rate", f"{rate}bit", *_BUCKET]
                call("docker", "run", "--rm", *visit, IMAGE, "tc", "qdisc", "replace", *queue)

    def exchange_keys(self) -> None:
        with ThreadPoolExecutor() as pool:
            server_key, *client_keys = pool.map(
                lambda machine: self.execute(machine, "node.sh", "key").strip(), self.machines
            )
            admit = ("node.sh", "admit", server_key)
            list(pool.map(lambda client: self.execute(client, *admit), self.clients))
        hosts = [f"{name} {key}" for name, key in zip(self.clients, client_keys, strict=True)]
        self.execute(SERVER, "node.sh", "trust", "\n".join(hosts))


@contextmanager
def running_cluster(
    shards: Sequence[Path], results: Path, shared: Path | None = None
) -> Iterator[Cluster]:
    """A cluster with one client for each shard. Nothing of it outlives the block."""
    cluster = Cluster(f"detvr-{secrets.token_hex(4)}", len(shards))
    hand_over(results)
    with TemporaryDirectory() as folder:
        file = Path(folder, "compose.json")
        description = json.dumps(_describe(cluster, shards, results, shared), ensure_ascii=False)
        # Compose reads a dollar sign as the start of a variable.
        file.write_text(description.replace("$", "$$"), encoding="utf-8")
        project = [*compose(), "--project-name", cluster.name, "--file", file]
        environment = os.environ | {"DETVR_USER_ID": str(image_user_id())}
        try:
            call(*project, "up", "--detach", environment=environment)
            cluster.exchange_keys()
            yield cluster
        finally:
            with _signals_held():
                # Unlike `down`, this also ends a paused container.
                succeeds("docker", "rm", "--force", *map(cluster.container, cluster.machines))
                # Not an error, which would hide the one that ended the block.
                if not succeeds(*project, "down", environment=environment):
                    say(f"`compose down` failed; look for the network {cluster.name}_default")


@contextmanager
def _signals_held() -> Iterator[None]:
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


def _describe(
    cluster: Cluster, shards: Sequence[Path], results: Path, shared: Path | None
) -> dict[str, Any]:
    """The compose file of one cluster."""

    def mount(source: Path, target: str) -> dict[str, Any]:
        place = {"type": "bind", "source": str(source.resolve()), "target": target}
        return place | {"read_only": target != RESULTS}

    def service(machine: str, source: Path, target: str) -> dict[str, Any]:
        kind = "node"
        if is_rootless():
            kind = "rootless-server" if machine == SERVER else "rootless-client"
        return {
            "extends": {"file": str(CHECKOUT / "docker" / "compose.yaml"), "service": kind},
            "container_name": cluster.container(machine),
            "hostname": machine,
            "volumes": [mount(source, target), *([mount(shared, SHARED)] if shared else [])],
        }

    services = {SERVER: service(SERVER, results, RESULTS)}
    for client, shard in zip(cluster.clients, shards, strict=True):
        services[client] = service(client, shard, f"{SHARDS}/{shard.name}")
    return {"version": "2.4", "services": services, "networks": {"default": {"internal": True}}}
