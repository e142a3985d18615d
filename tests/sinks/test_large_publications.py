from unittest.mock import Mock

import pytest

from lzn.sinks.parquet import publisher, store
from tests.helpers import reception
from tests.stored import Clock, tables


@pytest.mark.parametrize("python", [publisher.sys.executable, "false"])
def test_another_process_publishes_the_same_and_its_failure_loses_nothing(monkeypatch, tmp_path, python):
    monkeypatch.chdir(tmp_path)

    def stored(address):
        opened = store.Store(address, clock=Clock())
        for first in (0, 11):
            opened.write([reception("ab"[k % 2], k // 2, b"%d" % (k // 2)) for k in range(first, first + 11)])
            opened.flush()
        opened.close()
        return tables(address)

    here = stored("here")
    monkeypatch.setattr(store, "_ROWS_APART", 1)
    monkeypatch.setattr(publisher.sys, "executable", python)
    monkeypatch.setattr(publisher, "plan_edits", planning := Mock(wraps=publisher.plan_edits))
    assert stored("apart") == here and len(here["frames"]) == 11 and planning.called == (python == "false")
