"""What every law declares: how it is written, and which arguments it allows."""

import math
from collections.abc import Sequence
from typing import ClassVar

from cosimla_dsl.ir import Number
from cosimla_dsl.ir.arithmetic import show
from cosimla_dsl.ir.laws.dialect import Args


class NamedLaw:
    """A probability law that the language knows by name."""

    name: ClassVar[str]
    signature: ClassVar[tuple[str, ...]]  # its arguments, as messages show them; a list starts with `[`
    complaints: ClassVar[tuple[str, ...]]  # the messages for `flaw` = 1, 2, …; `{last}` is the last argument
    takes_infinity: ClassVar[bool] = False  # `flaw` itself says which arguments may be infinite

    @staticmethod
    def flaw(args: Args, count: int) -> int:
        """0 if the law allows these `count` arguments, and else the number of a complaint. Lists are concatenated."""
        raise NotImplementedError

    @classmethod
    def complaint(cls, args: Sequence[Number]) -> str | None:
        """What is wrong with these arguments, or None if the law allows them."""
        if not (cls.takes_infinity or all(map(math.isfinite, args))):
            return "its arguments must be finite"
        flaw = cls.flaw(args, len(args))
        return cls.complaints[flaw - 1].format(last=show(args[-1])) if flaw else None

    @classmethod
    def usage(cls) -> str:
        """How the law is written, such as `binomial(n, p)`."""
        return f"{cls.name}({', '.join(cls.signature)})"
