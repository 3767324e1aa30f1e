"""The errors that only a reduced chain has. `ReducedChainMethod.checks` lists the checks by cause."""

from typing import TYPE_CHECKING, TypeAlias

from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.methods.reduced_chain.chain import ChainSolution

if TYPE_CHECKING:
    from cosimla_dsl.methods.reduced_chain.method import ReducedChainMethod

ChainEvidence: TypeAlias = Evidence["ReducedChainMethod", ChainSolution]
