"""What an ARTIQ master gives an experiment, for runs without one."""

from collections.abc import Callable, Mapping
from typing import Any

from sbc_lab.errors import InputError, did_you_mean
from sbc_lab.units import parse_quantity


class Scheduler:
    """Nothing else runs, so nothing asks for a pause. Submissions wait in `pending`."""

    def __init__(self) -> None:
        self.rid, self.pipeline_name, self.priority = 0, "main", 0
        self.expid: dict[str, Any] = {}
        self.pending: dict[int, dict[str, Any]] = {}
        self._last_rid = 0

    def begin(self, class_name: str, arguments: dict[str, Any]) -> None:
        """Become the scheduler of the next run."""
        self.rid = self._last_rid = self._last_rid + 1
        self.expid = {"class_name": class_name, "arguments": arguments}

    def check_pause(self, rid: int | None = None) -> bool:
        return False

    def pause(self) -> None:
        """There is nothing to give way to."""

    def submit(
        self,
        pipeline_name: str | None = None,
        expid: dict[str, Any] | None = None,
        priority: int | None = None,
        due_date: float | None = None,
    ) -> int:
        self._last_rid += 1
        self.pending[self._last_rid] = {
            "pipeline": pipeline_name or self.pipeline_name,
            "expid": expid or self.expid,
            "priority": self.priority if priority is None else priority,
            "due_date": due_date,
            "status": "pending",
        }
        return self._last_rid

    def get_status(self) -> dict[int, dict[str, Any]]:
        return dict(self.pending)

    def request_termination(self, rid: int) -> None:
        self.pending.pop(rid, None)


class Datasets:
    """The broadcast datasets. Their values are the experiment's own, so mutations need no relay."""

    def __init__(self) -> None:
        self.data: dict[str, tuple[bool, Any, dict[str, Any]]] = {}
        self.watchers: dict[str, Callable[[Any], None]] = {}

    def get(self, key: str) -> Any:
        return self.data[key][1]

    def update(self, change: Mapping[str, Any]) -> None:
        if change["action"] == "setitem" and not change["path"]:
            self.data[change["key"]] = change["value"]
            if change["key"] in self.watchers:
                self.watchers[change["key"]](change["value"][1])


class Applets:
    """There is no dashboard to open an applet in."""

    def issue(self, service: str, *args: Any, **kwargs: Any) -> None:
        pass


class TypedArguments:
    """Arguments as a person types them: a number may be text with a unit."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.given = given
        self.asked: list[str] = []

    def get(self, key: str, processor: Any, group: str | None, tooltip: str | None) -> Any:
        self.asked.append(key)
        if key not in self.given:
            try:
                return processor.default()
            except Exception:
                raise InputError(f"{key}: has no default. Give {key}=VALUE.") from None
        value, kind = self.given[key], type(processor).__name__
        try:
            if kind == "NumberValue":
                unit = processor.unit if processor.scale == 1 else processor.unit[1:]
                value = parse_quantity(value, unit)
                if processor.process(value) != value:
                    raise InputError(f"{value:g} is not a whole number")
            elif kind == "EnumerationValue" and value not in processor.choices:
                remedy = did_you_mean(str(value), map(str, processor.choices))
                raise InputError(f"{value!r} is unknown. {remedy}")
            elif kind == "BooleanValue":
                value = {"true": True, "false": False}.get(str(value).lower())
                if value is None:
                    raise InputError("must be true or false")
            elif kind in ("StringValue", "PYONValue"):
                value = str(value)
            return processor.process(value)
        except ValueError as error:
            message = str(error)
            raise InputError(f"{key}: {message}{'' if message[-1] in '.?' else '.'}") from None

    def check_all_used(self) -> None:
        """Refuse an argument that the experiment has not asked for."""
        for key in self.given.keys() - self.asked:
            remedy = did_you_mean(key, self.asked) if self.asked else "It takes none."
            raise InputError(f"{key}: is not an argument of this experiment. {remedy}")
