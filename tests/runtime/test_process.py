"""Settings of the process hold during our work, and no longer."""

from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import ThreadpoolController

from flair_dask.runtime.process import tuned_process


def test_blas_gets_its_threads_back_whichever_thread_leaves_last():
    with tuned_process():
        blas = ThreadpoolController().select(user_api="blas")

    def threads():
        return {each["num_threads"] for each in blas.info()}

    before, first, second = threads(), tuned_process(), tuned_process()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert other.submit(threads).result() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert threads() == before
