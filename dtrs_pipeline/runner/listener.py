"""How stages tell whoever started them what is going on."""

from dtrs_pipeline.gates.validation import Breach


class Listener:
    """Ignores every event. The terminal display overrides them."""

    def started(self, stage: str) -> None:
        """A stage has begun."""

    def progress(self, done: int, total: int) -> None:
        """The running stage has done `done` of `total` steps."""

    def notice(self, message: str) -> None:
        """Something that the user should know, though the run goes on."""

    def warned(self, breach: Breach) -> None:
        """A stage has broken a rule that does not stop it."""
        self.notice(str(breach))

    def finished(self, stage: str, rows: int) -> None:
        """A stage has passed its gate and published `rows` rows."""

    def reused(self, stage: str, rows: int) -> None:
        """A stage had nothing to do, since its files are current."""

    def failed(self, stage: str, error: Exception) -> None:
        """A stage has stopped, and published nothing."""
