"""What a stage reads, what it writes, and the rules that it must meet."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any, Literal

from dtrs_pipeline.gates.contracts import Contract, load_contract
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.folder import Workspace


@dataclass(frozen=True, kw_only=True)
class Declaration:
    """What the runner and Dagster know of a stage. `Stage` adds the function that builds it.

    A stage is built again only when something that it declares here has changed.

    Attributes:
        name: The name of its asset, and of its record.
        inputs: The stages whose files it reads.
        contracts: Files of `data_contracts/`, without their ending: first that of its table, and
            then any others that it gates against.
        path: The place of its main file in the workspace.
        output: Whether that file is published in `outputs/`. A "file" is published as it is. A
            "table" is Parquet, and is also written in the formats that the user asks for.
        waits_for: Stages that must be current before it runs, but whose changes alone are no
            reason to build it again.
        settings: The dotted names of the settings that it uses, apart from its gates'.
        derived: Returns further values that it depends on, which come from the workspace.
        outside: Returns fingerprints of what it reads outside the workspace. A new kind of file
            also belongs in `side_files`, by which the sensor and `dtrs run` see that it changed.
        by_month: Whether its asset has a partition for each month.
        description: Shown in Dagster, in place of the first contract's.
    """

    name: str
    inputs: tuple["Declaration", ...]
    contracts: tuple[str, ...]
    path: str
    output: Literal["table", "file"] | None = None
    waits_for: tuple["Declaration", ...] = ()
    settings: tuple[str, ...] = ()
    derived: Callable[[Workspace], dict[str, Any]] = lambda workspace: {}
    outside: Callable[[Settings], Any] = lambda settings: None
    by_month: bool = False
    description: str = ""

    @property
    def file_name(self) -> str:
        """The name that its main file has in a published set."""
        return PurePosixPath(self.path).name

    @property
    def suites(self) -> list[Contract]:
        """Its contracts, loaded."""
        return [load_contract(name) for name in self.contracts]

    def settings_used(self, workspace: Workspace, settings: Settings) -> dict[str, Any]:
        """Return the present value of each setting that it depends on, by name."""
        gates = [f"gates.{gate}" for suite in self.suites for gate in suite.gates]
        return settings.values([*self.settings, *gates]) | self.derived(workspace)
