"""The parameters of the two searches, as `options` sets them."""

from typing import Annotated, Literal

import msgspec

Chance = Annotated[float, msgspec.Meta(ge=0, le=1)]
Size = Annotated[int, msgspec.Meta(ge=1, le=1000)]
Count = Annotated[int, msgspec.Meta(ge=0, le=10**7)]


class HarmonyOptions(msgspec.Struct, frozen=True, kw_only=True):
    """Algorithm 2. Rates that are left out follow the number of links, so that a new harmony changes a few."""

    memory_size: Size = 5
    improvisations: Count = 100
    memory_rate: Chance | None = None
    pitch_rate: Chance | None = None
    step_width: Chance = 0.05
    penalty: Annotated[float, msgspec.Meta(ge=0, le=1e12)] = 10.0
    seeding: Literal["imbalance", "random"] = "imbalance"
    polish_rounds: Count = 3


class SwarmOptions(HarmonyOptions, frozen=True, kw_only=True):
    """Algorithm 3."""

    particles: Size = 8
    iterations: Annotated[int, msgspec.Meta(ge=1, le=10**7)] = 20
    patience: Annotated[int, msgspec.Meta(ge=1, le=10**7)] = 6
    inertia: Chance = 0.2
    own_pull: Chance = 0.3
    swarm_pull: Chance = 0.5
    position_rule: Literal["guided", "printed"] = "guided"
