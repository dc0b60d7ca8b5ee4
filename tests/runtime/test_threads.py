import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from tmu_fem.runtime.threads import USER_SETTINGS, one_blas_thread


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@pytest.fixture
def before(monkeypatch):
    for name in USER_SETTINGS:
        monkeypatch.delenv(name, raising=False)
    with threadpool_limits(2, user_api="blas"):
        if 2 not in blas_threads():
            pytest.skip("no BLAS here has threads")
        yield blas_threads()


def test_the_limit_holds_inside_and_is_lifted_after_an_error(before):
    @one_blas_thread()
    def solve():
        with one_blas_thread():
            assert set(blas_threads()) == {1}
        assert set(blas_threads()) == {1}
        raise ValueError("bad input")

    for _ in range(2):
        with pytest.raises(ValueError, match="bad input"):
            solve()
        assert blas_threads() == before


@pytest.mark.parametrize("name", USER_SETTINGS)
def test_a_setting_of_the_user_is_kept(before, monkeypatch, name):
    monkeypatch.setenv(name, "2")
    with one_blas_thread():
        assert blas_threads() == before
