"""Cool the ion, and read its temperature from the red and blue sidebands."""

from artiq.experiment import EnvExperiment

from sbc_lab.scan import Axis, Scan, sidebands

BATCH = range(200, 19, -1)


class Cooling(Scan, EnvExperiment):
    """Sideband cooling

    Each shot: Doppler cooling, optical pumping, sideband cooling with re-pumping, a last quench
    and pump, a red or a blue probe, and detection. Gives n̄ = red / (blue − red).
    """

    outputs = ("nbar", "red", "blue")

    def arguments(self) -> None:
        self.recipe = self.recipe_arguments("continuous")
        self.shots = self.shots_argument(1000)

    def acquire(self) -> None:
        # Results arrive, and other experiments get their turn, after each batch.
        batch = next((size for size in BATCH if self.shots % size == 0), self.shots)
        sweep = self.measure(
            Axis("Batch"),
            range(1, self.shots // batch + 1),
            lambda _: sidebands(self.recipe.schedule(self.lab)),
            batch,
            fit="ratio",
        )
        sweep.fit()
