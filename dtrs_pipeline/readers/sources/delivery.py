"""The parsed source files together: copies, files cut short, and what became of each line."""

from dataclasses import dataclass

import polars as pl
from propcache import cached_property

from dtrs_pipeline.readers.rejects import CUT_OFF, refuse
from dtrs_pipeline.readers.sources.discovery import source_name
from dtrs_pipeline.readers.sources.extracts import Parse
from dtrs_pipeline.settings import Settings

# A date with this many lines neither vanishes nor repeats in another file by chance.
BUSY_LINES = 10


@dataclass(frozen=True)
class Delivery:
    parses: list[Parse]
    settings: Settings

    @cached_property
    def by_name(self) -> dict[str, Parse]:
        return {source_name(parse.source.path, self.settings): parse for parse in self.parses}

    @cached_property
    def copies(self) -> dict[str, str]:
        """For each file that repeats an earlier one, the name of that one."""
        first: dict[str, str] = {}
        originals = {n: first.setdefault(p.fingerprint, n) for n, p in self.by_name.items()}
        return {name: original for name, original in originals.items() if name != original}

    @cached_property
    def originals(self) -> dict[str, Parse]:
        return {name: parse for name, parse in self.by_name.items() if name not in self.copies}

    @cached_property
    def ledger(self) -> pl.DataFrame:
        """The readable lines of all files but the copies."""
        return pl.concat(
            parse.ledger.select(pl.lit(name).alias("source"), pl.all())
            for name, parse in self.originals.items()
        )

    def files_with_these_lines(self) -> pl.Series:
        """Count for each ledger entry the files that have the very same lines on its date.

        IRI has no such hashes. Its overlaps show in the panel, as repeated keys.
        """
        if "content" not in self.ledger.columns:
            return pl.repeat(1, len(self.ledger), eager=True)
        days = self.ledger.with_columns(pl.sum("content", "lines").over("source", "date"))
        files = pl.col("source").n_unique().over("date", "lines", "content")
        return days.select(pl.when(pl.col("lines") >= BUSY_LINES).then(files).otherwise(1))[:, 0]

    def accounts(self, in_use: pl.Series) -> pl.DataFrame:
        """Say for each file how many lines were read, and where they went.

        `in_use` tells for each entry of the ledger whether its period is in the panel.
        """
        lines, used = pl.col("lines"), pl.col("used")
        sums = (
            self.ledger.with_columns(used=in_use)
            .group_by("source")
            .agg(kept=lines.filter(used).sum(), filtered=lines.filter(~used).sum())
        )
        files = pl.DataFrame(
            {
                "source": name,
                "fingerprint": parse.fingerprint,
                "read": parse.read,
                "quarantined": parse.read if name in self.copies else len(parse.rejects),
            }
            for name, parse in self.by_name.items()
        )
        return files.join(sums, on="source", how="left", maintain_order="left").fill_null(0)

    def cut_off(self) -> list[bool]:
        """Say for each file whether it ends within a line, or sooner than it and the rest claim."""
        end = self.ledger["date"].max()

        def ends_early(parse: Parse) -> bool:
            if (due := parse.source.last_date_due()) is None:
                return False
            days = parse.ledger.group_by("date").agg(pl.sum("lines"))
            late, busy = pl.max("date") < pl.min_horizontal(due, end), pl.median("lines")
            return days.select(late & (busy >= BUSY_LINES)).item()

        return [CUT_OFF in parse.rejects["fault"] or ends_early(parse) for parse in self.parses]

    def set_aside(self) -> pl.DataFrame:
        """List the unreadable lines, each with its `source` and the `reason`."""
        reason = ("Lines " + pl.col("fault")).alias("reason")
        return pl.concat(
            parse.rejects.select(reason, pl.lit(name).alias("source"), "line", "text")
            for name, parse in self.originals.items()
        )

    def refuse_unreadable(self) -> None:
        """Raise if a file has too many unreadable lines. Those that are cut off have a gate."""
        gates = self.settings.gates
        for parse in self.originals.values():
            cut = parse.rejects["fault"] == CUT_OFF
            if (~cut).sum() > gates.unreadable_share * parse.read:
                advice = "To set such lines aside instead, raise gates.unreadable_share."
                refuse(parse.source.path, parse.rejects.filter(~cut), advice=advice)

    def notices(self) -> list[str]:
        files: dict[str, list[str]] = {}
        for name, parse in self.originals.items():
            for note in parse.notes:
                files.setdefault(note, []).append(name)
        notices = [
            note if len(names) == len(self.originals) else f"{some_of(names)}: {note}"
            for note, names in files.items()
        ]
        notices += [f"{name} is a copy of {original}." for name, original in self.copies.items()]
        for name, parse in self.originals.items():
            cut = parse.rejects.filter(fault=CUT_OFF)["line"]
            notices += [f"{name}: 1 line(s) {CUT_OFF}: line={line}" for line in cut]
        return notices


def some_of(names: list[str]) -> str:
    return names[0] + (f" and {len(names) - 1:,} more" if len(names) > 1 else "")
