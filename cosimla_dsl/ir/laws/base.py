"""What every law declares: how it is written, and which arguments it allows."""

import math
from collections.abc import Sequence
from typing import ClassVar

from cosimla_dsl.ir import Number
from cosimla_dsl.ir.arithmetic import show
from cosimla_dsl.ir.laws.dialect import Args


class Law:
    name: ClassVar[str]
    signature: ClassVar[tuple[str, ...]]  # its arguments, as messages show them; a list starts with `[`
    complaints: ClassVar[tuple[str, ...]]  # by flaw, from 1. `{last}` is the last argument

    @staticmethod
    def flaw(args: Args, count: int) -> int:
        """0 if the law allows these arguments, and else the number of a complaint. Lists come end to end."""
        raise NotImplementedError

    @classmethod
    def complaint(cls, args: Sequence[Number]) -> str | None:
        """What is wrong with these arguments, if anything."""
        if not all(map(math.isfinite, args)):
            return "its arguments must be finite"
        flaw = cls.flaw(args, len(args))
        return cls.complaints[flaw - 1].format(last=show(args[-1])) if flaw else None

    @classmethod
    def usage(cls) -> str:
        return f"{cls.name}({', '.join(cls.signature)})"
