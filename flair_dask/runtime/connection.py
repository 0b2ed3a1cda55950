"""Connecting to a scheduler: by its address or its file, and with TLS."""

import json
import logging
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import dask
from dask.utils import parse_timedelta
from distributed import Client, LocalCluster, Security
from distributed.comm.addressing import get_address_host_port
from distributed.utils import silence_logging_cmgr

from flair_dask.errors import ClusterError, FlairError

ENCRYPTED = ("tls://", "wss://")
GIVE_CERTIFICATES = (
    "Give --tls-ca-file, --tls-cert and --tls-key, or set distributed.comm.tls in Dask's "
    "configuration. In Python, a Client made with security= will do too."
)


def using_certificates(ca_file: str | None, cert: str | None, key: str | None) -> dask.config.set:
    files = {"ca-file": ca_file, "client.cert": cert, "client.key": key}
    given = {f"distributed.comm.tls.{name}": file for name, file in files.items() if file}
    return dask.config.set({"distributed.comm.require-encryption": True, **given})


def is_scheduler_file(scheduler: str) -> bool:
    return "://" not in scheduler and not re.fullmatch(r"[^/\\]*:\d+", scheduler)


def check_address(address: str) -> None:
    """Refuse a bad address. Dask's own errors leave a half-started client that hangs at exit."""
    try:
        get_address_host_port(address)
    except NotImplementedError:  # inproc:// has no port
        return
    except (ValueError, ImportError) as error:
        raise FlairError(
            f"{address} is not a scheduler's address ({error}). One looks like tcp://host:8786."
        ) from error
    if address.startswith(ENCRYPTED):
        _check_certificates(address)
    elif dask.config.get("distributed.comm.require-encryption"):
        raise FlairError(
            f"TLS was asked for, but {address} is not encrypted. Give a tls:// address, or leave "
            "out the --tls flags and Dask's distributed.comm.require-encryption."
        )


def _check_certificates(address: str) -> None:
    if dask.config.get("distributed.client.security-loader", None):
        return
    security = Security()
    settings = security.get_tls_config_for_role("client")
    for file in (settings["ca_file"], settings["cert"], settings["key"]):
        if file and "\n" not in file and not os.access(file, os.R_OK):  # or the PEM text itself
            raise FlairError(f"Cannot read the TLS file {file}. Check the path and permissions.")
    try:
        context = security.get_connection_args("client")["ssl_context"]
    except OSError as error:
        raise FlairError(
            f"The TLS files cannot be used ({error}). They must be in PEM format, and the key "
            "must be the certificate's."
        ) from error
    if context is None:
        raise FlairError(f"{address} needs certificates. {GIVE_CERTIFICATES}")


def _address_in(file: str) -> str:
    """Wait a while for the file, which a batch script may still be writing. Dask never gives up."""
    path = Path(file).expanduser()
    deadline = time.monotonic() + parse_timedelta(
        dask.config.get("distributed.comm.timeouts.connect")
    )
    while True:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return str(json.loads(path.read_bytes())["address"])
        if time.monotonic() > deadline:
            fault = "holds no readable address" if os.path.exists(path) else "does not exist"
            raise ClusterError(
                f"The scheduler file {file} {fault}. Give the file that 'dask scheduler "
                "--scheduler-file' writes, or an address such as tcp://host:8786."
            )
        time.sleep(0.1)


@contextmanager
def connected(target: LocalCluster | str) -> Iterator[Client]:
    if isinstance(target, str):
        target = _address_in(target) if is_scheduler_file(target) else target
        check_address(target)
    try:
        with silence_logging_cmgr(logging.CRITICAL), _quiet("tornado.general"):
            client = Client(target, set_as_default=False)
    except (OSError, ValueError) as error:
        raise _no_answer(str(target), error) from error
    try:
        yield client
    finally:
        # Closing a client that has lost its scheduler logs the traceback of its reconnection.
        with silence_logging_cmgr(logging.CRITICAL):
            client.close()


@contextmanager
def _quiet(name: str) -> Iterator[None]:
    """Tornado logs every handshake that fails."""
    logger = logging.getLogger(name)
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


def _no_answer(address: str, error: Exception) -> ClusterError:
    remedy = "Check the address, which looks like tcp://host:8786 (with TLS, tls://host:8786),"
    if address.startswith(ENCRYPTED):
        remedy = "Check that its certificate and yours are signed by the --tls-ca-file, its address"
    return ClusterError(
        f"No Dask scheduler answers at {address} ({str(error) or type(error).__name__}). "
        f"{remedy} and that the scheduler is running."
    )
