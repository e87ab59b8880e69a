"""What the interpreted core does as a compiled kernel would."""

import numpy as np
from artiq.experiment import EnvExperiment, kernel


class Precompiled(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.count, self.table, self.seen = 1, [1, 2], []

    def note(self, value: np.int32) -> None:
        self.seen.append((self.count, value))

    @kernel
    def step(self, by):
        self.count += by
        self.table[0] += by
        self.note(self.count)
        return self.table[0]

    def run(self):
        step = self.core.precompile(self.step, 10)
        self.count = 5
        self.results = [step(), step(), self.step(100)]


def test_a_precompiled_kernel_keeps_its_own_attributes(session):
    outcome = session().run(Precompiled)
    done = outcome.experiment
    assert done.results == [11, 11, 101]
    assert done.seen[:2] == [(5, 11), (5, 11)]
    assert (done.count, done.table) == (105, [101, 2])
    assert outcome.crate.compilations == 2
