"""What a stage reads, what it writes, and the rules that it must meet."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from dtrs_pipeline.gates.contracts import Contract, load_contract
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.folder import Workspace


@dataclass(frozen=True)
class Declaration:
    """One asset. It is rebuilt only when something that it declares here has changed.

    Attributes:
        contracts: That of its table, and then any others that it gates against.
        path: Its place in the workspace.
        settings: The dotted names of the settings that it uses, apart from its gates'.
        derived: Further settings that it uses, whose values depend on the data.
        outside: Fingerprints of the users' files that it reads.
        description: Overrides the first contract's.
    """

    name: str
    inputs: tuple["Declaration", ...]
    contracts: tuple[str, ...]
    path: str
    _: KW_ONLY
    settings: tuple[str, ...] = ()
    derived: Callable[[Workspace], dict[str, Any]] = lambda workspace: {}
    outside: Callable[[Settings], Any] = lambda settings: None
    by_month: bool = False
    description: str = ""

    @property
    def suites(self) -> list[Contract]:
        return list(map(load_contract, self.contracts))

    def settings_used(self, workspace: Workspace, settings: Settings) -> dict[str, Any]:
        gates = (f"gates.{gate}" for suite in self.suites for gate in suite.gates)
        return settings.values([*self.settings, *gates]) | self.derived(workspace)
