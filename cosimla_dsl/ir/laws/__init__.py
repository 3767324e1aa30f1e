"""The probability laws, one class each: those of `draw` in `counts`, and those of `after` in `times`."""

from cosimla_dsl.ir.laws.counts import COUNT_LAWS as COUNT_LAWS
from cosimla_dsl.ir.laws.times import TIME_LAWS as TIME_LAWS
