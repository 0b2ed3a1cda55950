"""What runs in the processes that the tests start.

They are forked from a server that has imported this module, which saves each of them the
seconds that the libraries take to load.
"""

import asyncio
import logging
import os
import resource
import signal
import sys
from pathlib import Path
from types import ModuleType

import dask
import dask_ml.decomposition  # noqa: F401
import distributed.dashboard.scheduler  # noqa: F401
import network
import s3fs
import tripwire
from distributed import Scheduler, Worker
from numba.core.registry import cpu_target

import flair_dask.api
import flair_dask.cli.commands
import flair_dask.ingestion.formats.detect
from flair_dask.cli import main
from flair_dask.fitting import rounds
from flair_dask.fitting.likelihoods.presence import inflation
from flair_dask.fitting.priors.independent import pilot
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import survey_schema

cpu_target.target_context.refresh()


def send_every_task(assign):
    """Make a small table take the passes that a very large one takes."""
    assign(inflation, "LEADERS", 2)
    assign(survey_schema, "LIGHT_CELLS", 0)
    assign(Runner, "reduce_light", Runner.reduce)
    assign(rounds, "SHORTCUTS_FROM_CELLS", 0)
    assign(pilot, "SPECIES_PER_SAMPLE", 1)
    assign(pilot, "FEWEST_SPECIES", 100)


def enter(function, arguments, log, folder, environment):
    """Become a session of its own, as a shell's job is, and run the function."""
    os.setsid()
    # A shell makes its background jobs ignore SIGINT, and this process would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    network.enter(environment)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    dask.config.refresh()
    output = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(output, 1)
    os.dup2(output, 2)
    if "FLAIR_TEST_EVERY_TASK" in environment:
        send_every_task(setattr)
    tripwire.arm()
    sys.exit(globals()[function](*arguments))


def command(*argv):
    return main(argv)


def command_with_small_files(most_bytes, *argv):
    resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
    return main(argv)


def script(path):
    """Run a file as `python path` does."""
    sys.modules["__main__"] = module = ModuleType("__main__")
    module.__file__ = path
    exec(Path(path).read_text(), vars(module))


def worker(address, version=None):
    if version:
        flair_dask.__version__ = flair_dask._version.__version__ = version
    _serve(lambda: Worker(address, nthreads=1, memory_limit=0, **_listening()))


def returning_worker(address):
    """Dask closes a worker that the scheduler has given up. Another starts, as under a nanny."""
    for _ in range(2):
        worker(address)


def scheduler(version=None):
    if version:
        flair_dask.__version__ = version
    _serve(lambda: Scheduler(port=0, dashboard=False, **_listening()))


def object_store(bucket):
    """moto, which says who has sent each request."""
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    moto = create_backend_app("s3")
    assert moto.test_client().put(f"/{bucket}").status_code == 200

    def serve(environ, respond):
        response = moto(environ, respond)
        names = ("REMOTE_ADDR", "REQUEST_METHOD", "PATH_INFO")
        os.write(1, f"{' '.join(environ[name] for name in names)}\n".encode())
        return response

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server(network.own_address(), 0, serve, threaded=True)
    print(f"Serving at http://{server.host}:{server.port} now", flush=True)
    server.serve_forever()


def download(url, folder):
    s3fs.S3FileSystem().get(url, folder, recursive=True)


def _listening():
    return {"host": network.own_address(), "dashboard_address": "127.0.0.1:0"}


def _serve(create):
    async def serve():
        async with create() as server:
            print(f"Serving at {server.address} now", flush=True)
            await server.finished()

    asyncio.run(serve())
