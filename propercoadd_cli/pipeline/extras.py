"""What `coadd` writes beside the coadds: reports and make rules."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.coadd_header import creation_date
from propercoadd_cli.io.depfile import check_speakable, write_depfile
from propercoadd_cli.io.safe_output import check_apart
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.options import Options
from propercoadd_cli.model.summary import Summary
from propercoadd_cli.pipeline.coadd import Prepared
from propercoadd_cli.pipeline.gather import fill_in
from propercoadd_cli.pipeline.report import plain_means, report_format, write_report
from propercoadd_cli.pipeline.resources import MIB

_REPORT_MIB = 650  # matplotlib and the maps, on top of what the coadd has loaded


@dataclass(frozen=True)
class Extras:
    """With --group-by, the names are filled in as the coadd's is. Groups may share one depfile."""

    report: Path | None
    depfile: Path | None
    configs: Sequence[Path]  # files that were read before the frames
    means: dict[Path, dict[Box, np.ndarray]] = field(default_factory=dict)  # for each coadd's close-ups

    def checked(self, output: Path, options: Options) -> list[str]:
        """Their names, for the pipeline to check against the frames, after the checks that need no frames."""
        creation_date()  # a wrong SOURCE_DATE_EPOCH is better found now than after the work
        paths = [path for path in (self.report, self.depfile) if path]
        check_apart([output, *paths], self.configs)
        if self.depfile:
            check_speakable(*self.configs)
        if self.report:
            report_format(self.report)
            if options.memory < _REPORT_MIB * MIB:
                logging.getLogger(__name__).warning("The report may take %dM, which is beyond --memory.", _REPORT_MIB)
            if missing := [key for key in options.group_by if f"{{{key}}}".upper() not in str(self.report).upper()]:
                raise CoaddError(f"{self.report}: would be every group's report. Put {{{missing[0]}}} into its name.")
        return list(map(str, paths))

    def take_means(self, prepared: Prepared, coadd: Path) -> None:
        if self.report:
            self.means[coadd] = plain_means(prepared, coadd)

    def write(self, summaries: Sequence[Summary], overwrite: bool) -> Iterator[Path]:
        """Yields each file when it is written."""
        if self.depfile:
            depfiles: dict[Path, dict[Path, Sequence[Path]]] = {}
            for summary in summaries:
                rules = depfiles.setdefault(Path(fill_in(str(self.depfile), summary.group)), {})
                rules[summary.output] = [*self.configs, *summary.files]
            for path, rules in depfiles.items():
                write_depfile(rules, path, overwrite)
                yield path
        for summary in summaries if self.report else ():
            path = Path(fill_in(str(self.report), summary.group))
            write_report(summary.output, path, overwrite, means=self.means.get(summary.output))
            yield path
