"""How much memory a worker has for each task, and the refusal when that is too little."""

from dataclasses import dataclass

from dask.utils import format_bytes

from flair_dask.errors import FlairError

MB = 2**20
# Python with NumPy, Numba, Zarr, Dask and dask-ml loaded.
WORKER_BASELINE = 450 * MB
# Dask pauses a worker above this share of its limit.
USABLE_SHARE = 0.8


@dataclass(frozen=True)
class WorkerSize:
    memory_limit: int
    threads: int

    @property
    def task_budget(self) -> float:
        return (USABLE_SHARE * self.memory_limit - WORKER_BASELINE) / self.threads

    def refusal(self, stage: str, need: int, remedies: list[str]) -> FlairError:
        enough = (WORKER_BASELINE + self.threads * need) / USABLE_SHARE
        remedies = [f"give each worker {-(-enough // 1e7) * 10:.0f}MB (--memory-limit)", *remedies]
        if self.threads > 1:
            remedies.append("run fewer threads on each")
        limit = format_bytes(self.memory_limit)
        return FlairError(
            f"The work does not fit in the workers' memory limit of {limit}: a task of the {stage} "
            f"stage needs {format_bytes(need)}, each worker runs {self.threads} at a time, and its "
            f"libraries take {format_bytes(WORKER_BASELINE)}. To go on, {', or '.join(remedies)}."
        )
