"""What a site's Snakemake profile and Snakemake's command line ask of SLURM."""

import contextlib
import io
import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, field
from typing import Any

from gluflow.config.sections import ClusterSettings
from gluflow.errors import GluflowError

PLACES = {"account": "slurm_account", "partition": "slurm_partition", "qos": "qos"}  # setting: resource
_NAME = re.compile(r"[\w.@+-]+(,[\w.@+-]+)*")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Site:
    """Snakemake's settings, as they were typed. Snakemake applies them; they are read only to plan and check.

    Attributes
    ----------
    defaults
        `default-resources`.
    by_rule
        `set-resources`, with `set-threads` as `threads`.
    on_cluster
        Whether the executor is SLURM.
    max_jobs
        `jobs`.
    qos
        `slurm-qos`, which the plugin puts after all else.
    chooses_partition
        Whether the plugin is to choose among partitions by itself.
    """

    defaults: dict[str, int | str] = field(default_factory=dict)
    by_rule: dict[str, dict[str, int | str]] = field(default_factory=dict)
    on_cluster: bool = False
    max_jobs: int | None = None
    qos: str | None = None
    chooses_partition: bool = False

    @classmethod
    def of_workflow(cls, workflow: Any) -> "Site":
        """Read a running Snakemake's settings."""
        settings, plugin = workflow.resource_settings, workflow.executor_settings
        return cls(
            _typed(settings.default_resources),
            _by_rule(settings.overwrite_resources, settings.overwrite_threads),
            on_cluster=True,
            max_jobs=settings.nodes,
            qos=getattr(plugin, "qos", None),
            chooses_partition=_chooses(getattr(plugin, "partition_config", None)),
        )

    @classmethod
    def of_arguments(cls, arguments: Sequence[str]) -> "Site":
        """Have Snakemake parse a command line, with its profiles."""
        from snakemake.cli import parse_args

        said = io.StringIO()
        try:
            with contextlib.redirect_stderr(said):
                _, parsed = parse_args(list(arguments))
        except (Exception, SystemExit) as error:
            if isinstance(error, SystemExit) and not error.code:  # as after --help
                raise
            reason = said.getvalue().strip().splitlines()[-1] if isinstance(error, SystemExit) else error
            raise GluflowError(f"Snakemake refuses the profile or the arguments after --. {reason}") from None
        return cls(
            _typed(parsed.default_resources),
            _by_rule(parsed.set_resources, parsed.set_threads),
            on_cluster=parsed.executor == "slurm",
            max_jobs=parsed.jobs,
            qos=_given(parsed.slurm_qos),
            chooses_partition=_chooses(_given(parsed.slurm_partition_config)),
        )

    @property
    def can_be_checked(self) -> bool:
        """Whether it is known beforehand where jobs go: on this cluster, and not by an expression."""
        elsewhere = self.defaults.keys() & {"cluster", "clusters", "slurm_cluster"}
        names = [str(self.defaults[resource]) for resource in PLACES.values() if resource in self.defaults]
        return not elsewhere and not self.chooses_partition and all(map(_NAME.fullmatch, names))

    def least(self, resource: str) -> int:
        """Return the default of `mem_mb` or `runtime` if it is a plain number, and otherwise 0."""
        value = self.defaults.get(resource)
        return value if isinstance(value, int) else 0

    def place(self, cluster: ClusterSettings, name: str) -> tuple[str | None, str]:
        """Return the account, partition or QOS of most jobs, and where that was said."""
        if name == "qos" and self.qos:
            return self.qos, "slurm-qos"
        if value := getattr(cluster, name):
            return value, f"cluster.{name}"
        if PLACES[name] in self.defaults:
            return str(self.defaults[PLACES[name]]), "default-resources"
        return None, "SLURM's default"

    def settle(self, cluster: ClusterSettings) -> ClusterSettings:
        """Return the settings with the places that jobs will go to, and warn where two disagree."""
        places = {name: self.place(cluster, name) for name in PLACES}
        for name, (value, source) in places.items():
            for other in (getattr(cluster, name), self.defaults.get(PLACES[name])):
                if other is not None and str(other) != value:
                    log.warning(
                        "The %s is %s, since %s takes precedence. %s is not used.", name, value, source, other
                    )
        named = {name: value for name, (value, _) in places.items() if value and _NAME.fullmatch(value)}
        return cluster.model_copy(update=named)

    def other_places(self, cluster: ClusterSettings, rules: Sequence[str]) -> list[ClusterSettings]:
        """Return the settings of each rule that `set-resources` sends elsewhere."""
        found = []
        for own in (self.by_rule.get(rule, {}) for rule in rules):
            changed = {name: str(own[resource]) for name, resource in PLACES.items() if resource in own}
            if changed and all(map(_NAME.fullmatch, changed.values())):
                found.append(cluster.model_copy(update=changed))
        return list(dict.fromkeys(found))


def _given(option: Any) -> Any:
    """A plugin's option that was not given is parsed as the standard library's MISSING."""
    return None if option is MISSING else option


def _chooses(partition_config: Any) -> bool:
    return bool(partition_config or os.environ.get("SNAKEMAKE_SLURM_PARTITIONS"))


def _typed(resources: Mapping[str, Any] | None) -> dict[str, int | str]:
    """Return numbers as such, and names and expressions as text, without the quotes that protect a name."""
    typed = {name: getattr(value, "raw", value) for name, value in (resources or {}).items()}
    return {
        name: value
        if isinstance(value, int)
        else re.sub(r"""^(['"])([^'"]*)\1$""", r"\2", os.path.expandvars(value))
        for name, value in typed.items()
        if value is not None
    }


def _by_rule(resources: Any, threads: Any) -> dict[str, dict[str, int | str]]:
    by_rule = {rule: _typed(own) for rule, own in (resources or {}).items()}
    for rule, count in _typed(threads).items():
        by_rule.setdefault(rule, {})["threads"] = count
    return by_rule
