"""The columns chosen so far, and how one is chosen for a role."""

from dataclasses import dataclass, field

from dtrs_pipeline.readers.cells.names import (
    OWN_NAME,
    STRONG,
    WEAK,
    is_named,
    meanings_in,
    name_score,
    words_of,
)
from dtrs_pipeline.readers.cells.words import plain
from dtrs_pipeline.readers.files.shapes import HEADINGS
from dtrs_pipeline.readers.roles.evidence import NEVER, evidence
from dtrs_pipeline.readers.roles.money import why_money
from dtrs_pipeline.readers.roles.sample import FIGURE_WORDS, MOSTLY, Column, Sample
from dtrs_pipeline.readers.roles.wanted import EVERY_COLUMN, Roles, Wanted

# Two columns whose evidence for one of the main roles differs by no more than this are rivals.
MARGINS = {"product": 0.6, "store": 0.2, "units": 0.05, "on_hand": 0.2, "date": 0.15}
# The least evidence for a role. Any other needs a strong name.
ENOUGH = {"store": 2.0, "product": 1.25, "date": 0.5, "revenue": WEAK, "units": WEAK}


@dataclass
class Choice:
    """`unclear` has, for each role that is in doubt, the reason and the candidates."""

    sample: Sample
    wanted: Wanted
    chosen: dict[str, Column] = field(default_factory=dict)
    unclear: dict[str, tuple[str, list[Column]]] = field(default_factory=dict)
    roles: Roles = field(default_factory=lambda: Roles({}))

    @property
    def given(self) -> dict[str, str]:
        return self.wanted.given

    @property
    def keys(self) -> list[Column]:
        """The chosen columns that identify a line."""
        ids = (*self.wanted.settings.modes, "date", *self.wanted.settings.date_parts)
        return [each for role, each in self.chosen.items() if role in ids]

    @property
    def _labelled(self) -> dict[str, str]:
        return {label: mode for mode, label in self.wanted.settings.modes.items() if label}

    def free(self, *also: str) -> list[Column]:
        """Return the columns without a role, and `also` those of some roles."""
        taken = {each.place for role, each in self.chosen.items() if role not in also}
        taken |= {*self.roles.wide, *self.roles.covariates.values(), *self.roles.places_by_store}
        return [column for column in self.sample.columns if column.place not in taken]

    def is_open(self, role: str) -> bool:
        """Whether evidence may fill `role`: it is not chosen, ignored, or given another name."""
        given = self.given.get(role)
        if not self._is_unsettled(role) or given == "":
            return False
        # A name that could have been found unaided does not rule out its like in another file.
        return given is None or is_named(role, given) or not self.wanted.is_sales

    def _is_unsettled(self, role: str) -> bool:
        return role not in self.chosen and role not in self.unclear

    def take(self, role: str, columns: list[Column]) -> None:
        """Choose the first of `columns`, which have one name, if they hold the same."""
        if any(not each.cells.equals(columns[0].cells) for each in columns[1:]):
            reason = "several columns have its name. Rename all but one"
            if role in (*self.wanted.required, *MARGINS):
                self.unclear[role] = (reason, columns)
            else:
                self.roles.notes.append(f"Warning: {columns[0].name!r} is not used: {reason}.")
        elif columns:
            self.chosen[role] = columns[0]

    def take_given(self, role: str) -> None:
        if (name := self.given.get(role)) and name != EVERY_COLUMN and self._is_unsettled(role):
            columns = self.sample.columns
            alike = [each for each in columns if plain(name) and plain(each.name) == plain(name)]
            self.take(role, [each for each in columns if each.name == name] or alike)
            if role in self.wanted.named and not alike:
                self.unclear[role] = ("", [])

    def take_known(self, role: str) -> None:
        """Choose the column that has the most ids of the sales."""
        if role in self.wanted.named or any(each.header == role for each in self.sample.columns):
            return
        # Small numbers are the ids of something by chance.
        suited = (c for c in self.free() if c.score(role) >= WEAK or c.is_text or c.is_code)
        shares = {each: each.share_among(self.wanted.known[role]) for each in suited}
        matches = {
            column: share * len(column.distinct)
            for column, share in shares.items()
            if share >= 0.5 or (share and column.score(role) >= WEAK)
        }
        if matches:
            self.chosen[role] = max(matches, key=lambda c: (round(matches[c]), c.score(role)))
        elif self.wanted.is_stock and len(self.wanted.known[role]) > 1:
            numbers = (c for c in self.free() if not meanings_in(c.header) & FIGURE_WORDS)
            if alike := [c for c in numbers if c.share_among(self.wanted.known[role]) >= MOSTLY]:
                self.unclear[role] = ("no column of that name has ids of the sales", alike)

    def take_own_name(self, role: str) -> None:
        """`Product` may give way to a code, `Units` to figures, and `Market` to its values."""
        own = [each for each in self.free() if each.score(role) == OWN_NAME]
        if not (own and self.is_open(role)):
            return
        rivalled = any(is_named(role, each.header) for each in self.free() if each not in own)
        documented = own[0].header == role and role != "units"
        if documented or not (role in self._labelled or (role in MARGINS and rivalled)):
            self.take(role, own)

    def ranked(self, role: str) -> list[tuple[float, Column]]:
        """Return the free columns with enough evidence for `role`, the best first."""
        by_values_too = role in ("product", "date", "units")
        columns = [each for each in self.free() if by_values_too or each.score(role) >= WEAK]
        # A number that the user calls an attribute, such as an area, measures something.
        attributes = set(map(plain, self.wanted.settings.attributes))
        columns = [c for c in columns if not (c.is_numeric and plain(c.name) in attributes)]
        least = ENOUGH.get(role, STRONG)
        if (given := self.given.get(role)) and self.wanted.is_sales and role != "date":
            # Money must not stand in for a missing quantity, nor a description for a code.
            own = name_score(role, given)
            least = STRONG if own == OWN_NAME else max(min(own, 4) - 0.5, least)
        scores = ((self._evidence(role, each), each) for each in columns)
        return sorted((each for each in scores if each[0] >= least), key=lambda each: -each[0])

    def find(self, role: str) -> None:
        ranked = self.ranked(role) if self.is_open(role) else []
        if not (ranked := [each for each in ranked if self._may_label(role, each[1])]):
            return
        top, first = ranked[0]
        rivals = [each for score, each in ranked if top - score <= MARGINS.get(role, 0)]
        if role == "product":
            # A doubtful name gives way to a finer column, and any name to a finer code.
            finer = [c for _, c in ranked if c.score(role) >= 2 and self._is_finer(c, first)]
            rivals = [c for c in finer if top < 3 or c.is_code > first.is_code][:1] or rivals
        elif (
            role == "units"
            and not all(words_of(first.header))
            and "total" not in meanings_in(first.header)
        ):
            # `Online units` may be a part of the sales, or another figure altogether.
            others = (c for c in self.free() if "quantity" in meanings_in(c.header))
            rivals += [c for c in others if c not in rivals and c.score(role) > 0 and c.is_numeric]
        if role == "units":
            rivals = [each for each in rivals if not why_money(each)] or rivals[:1]
        # Any good date of a sale will do, since they lie days apart.
        best = self.among(role, rivals) or (first if role == "date" and top >= STRONG else None)
        if best is None:
            self.unclear[role] = ("several columns suit it alike", rivals)
        elif role == "units" and (reason := why_money(best)):
            self.unclear[role] = (f"{best.name!r} looks like money, since {reason}", [])
        else:
            twins = (each for each in self.free() if each.name == best.name and each is not best)
            self.take(role, [best, *twins])

    def among(self, role: str, rivals: list[Column]) -> Column | None:
        """Return the one of `rivals` that fixes the others, if there is one."""
        if len(rivals) == 1 or role not in MARGINS:
            return rivals[0]
        if role == self.wanted.figure:
            return rivals[0] if all(c.cells.equals(rivals[0].cells) for c in rivals) else None
        for column in sorted(rivals, key=lambda each: role == "product" and not each.is_code):
            fixed = (self.sample.fixes(column, other) for other in rivals if other is not column)
            if all(share is None or share >= MOSTLY for share in fixed):
                return column
        return None

    def _evidence(self, role: str, column: Column) -> float:
        if role == "product" and column.header == HEADINGS:
            return NEVER if self.roles.wide or column.is_dates else STRONG
        return evidence(role, column)

    def _is_finer(self, column: Column, other: Column) -> bool:
        more = len(column.distinct) > 1.5 * len(other.distinct)
        return more and (self.sample.fixes(column, other) or 0) >= MOSTLY

    def _may_label(self, role: str, column: Column) -> bool:
        """A region that varies within a store is the customer's, and no label of the store."""
        if role not in self._labelled or not self.wanted.is_sales:
            return True
        if (member := self.chosen.get(self._labelled[role])) is None:
            return len(column.distinct) == 1
        if not (fixed := self.sample.determines(member, column)):
            self.roles.notes.append(
                f"{column.name!r} is not read as the {role}: some values of {member.name!r} have "
                f"several. To use the latest of each, set columns.{role} and sales.label_changes."
            )
        return fixed
