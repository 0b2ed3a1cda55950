"""Hosts in network namespaces, on a switch that leads nowhere else.

A sleeping process holds each namespace, so that it goes with its processes and leaves no name.
"""

import ctypes
import os
import shutil
import subprocess
from dataclasses import dataclass

NAMESPACE, ADDRESS = "FLAIR_TEST_NAMESPACE", "FLAIR_TEST_ADDRESS"
SUBNET = "192.0.2"  # reserved for documentation
CLONE_NEWNET = 0x40000000


def obstacle():
    """Why no namespaces can be made here, if so."""
    if missing := [name for name in ("ip", "unshare", "nsenter") if not shutil.which(name)]:
        return f"needs {', '.join(missing)}"
    trial = ["unshare", "--net", "ip", "link", "add", "switch", "type", "bridge"]
    if subprocess.run(trial, capture_output=True, check=False).returncode:
        return "needs root, to make network namespaces"
    return None


def enter(environment):
    """Move this process to the host that the environment names, if any."""
    if NAMESPACE in environment:
        with open(environment[NAMESPACE]) as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), "cannot enter the network namespace")


def own_address():
    return os.environ.get(ADDRESS, "127.0.0.1")


@dataclass(frozen=True)
class Host:
    holder: subprocess.Popen
    number: int

    @property
    def address(self):
        return f"{SUBNET}.{self.number}"

    @property
    def namespace(self):
        return f"/proc/{self.holder.pid}/ns/net"

    @property
    def environment(self):
        return {NAMESPACE: self.namespace, ADDRESS: self.address}

    def ip(self, command):
        argv = ["nsenter", f"--net={self.namespace}", "ip", *command.split()]
        return subprocess.run(argv, check=True, capture_output=True, text=True).stdout


class Network:
    def __init__(self):
        self._hosts = []

    def __enter__(self):
        self._switch = self._namespace()
        self._switch.ip("link add switch up type bridge")
        return self

    def __exit__(self, *error):
        for host in self._hosts:
            host.holder.communicate()

    def add_host(self):
        host = self._namespace()
        self._switch.ip(
            f"link add port{host.number} up type veth peer name eth0 netns {host.holder.pid}"
        )
        host.ip(f"address add {host.address}/24 dev eth0")
        host.ip("link set eth0 up")
        host.ip("link set lo up")
        assert [route.split()[0] for route in host.ip("route").splitlines()] == [f"{SUBNET}.0/24"]
        self.plug_in(host)
        return host

    def plug_in(self, host):
        self._switch.ip(f"link set port{host.number} master switch")

    def cut_off(self, host):
        """Its link stays up, so that packets vanish and neither side is told."""
        self._switch.ip(f"link set port{host.number} nomaster")

    def _namespace(self):
        argv = ["unshare", "--net", "sh", "-c", "echo made; read until_closed"]
        holder = subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._hosts.append(host := Host(holder, len(self._hosts)))
        assert holder.stdout.readline() == b"made\n"
        return host
