import itertools

from dereverb.system import children
from dereverb.system.children import Child


def test_a_child_that_keeps_dying_is_restarted_after_longer_and_longer(monkeypatch):
    clock, deaths = [0.0], []
    monkeypatch.setattr(children, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    child = Child(id, fork=False)
    pids = set()
    while len(deaths) < 4:
        child.process.join()
        pids.add(child.process.pid)
        child.keep_alive(lambda: deaths.append(clock[0]))
        clock[0] += 0.01
    child.stop()
    assert len(pids) == 4
    assert [round(b - a, 1) for a, b in itertools.pairwise(deaths)] == [0.2, 0.4, 0.8]
