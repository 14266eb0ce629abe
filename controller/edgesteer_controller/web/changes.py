"""The routes that change state. Names travel in the body, where any text is safe."""

from typing import Annotated, Any, Self

from fastapi import APIRouter, Depends, Request
from pydantic import BaseModel, ConfigDict, Field, model_validator

from edgesteer_controller.live.daemon import Controller
from edgesteer_controller.live.status.shapes import Change
from edgesteer_controller.web.access import caller, token_check
from edgesteer_controller.web.operations import Operations

Text = Annotated[str, Field(min_length=1, max_length=200)]
_REFUSALS: dict[int | str, dict[str, Any]] = {
    401: {"description": "The token is missing or wrong."},
    404: {"description": "There is no such site or service."},
    409: {"description": "Refused: on a standby, in shadow mode, or because requests would fail."},
}


class _Order(BaseModel):
    model_config = ConfigDict(extra="forbid")


class SiteOrder(_Order):
    site: Text


class DrainOrder(SiteOrder):
    force: bool = Field(False, description="Drain even if requests would fail.")


class ServiceOrder(_Order):
    service: Text | None = Field(None, description="Left out: every service.")


class BudgetOrder(_Order):
    service: Text
    budget: Text | None = Field(None, examples=["25/s", "5000/day", "none"])
    period: Text | None = Field(None, examples=["30s", "1day"])
    reset: bool = Field(False, description="Go back to the budget in the settings.")

    @model_validator(mode="after")
    def _asks_one_thing(self) -> Self:
        if self.reset == bool(self.budget or self.period):
            raise ValueError("give a budget, a period or both; or else reset")
        return self


def change_routes(controller: Controller) -> APIRouter:
    routes = APIRouter(prefix="/api", tags=["changes"], dependencies=[Depends(token_check())], responses=_REFUSALS)

    def operations(request: Request) -> Operations:
        return Operations(controller, caller(request))

    @routes.post("/drain")
    def drain(order: DrainOrder, request: Request) -> Change:
        """Send a site's requests, for every service, to other sites. This answers at once, before the site is idle."""
        return operations(request).drain(order.site, order.force)

    @routes.post("/undrain")
    def undrain(order: SiteOrder, request: Request) -> Change:
        """Let a drained site serve again."""
        return operations(request).undrain(order.site)

    @routes.post("/pause")
    def pause(order: ServiceOrder, request: Request) -> Change:
        """Have each site serve its own requests. Drains and failover still apply."""
        return operations(request).set_paused(order.service, True)

    @routes.post("/resume")
    def resume(order: ServiceOrder, request: Request) -> Change:
        """Steer again after a pause."""
        return operations(request).set_paused(order.service, False)

    @routes.post("/budget")
    def budget(order: BudgetOrder, request: Request) -> Change:
        """Replace a service's budget, until it is reset or the one in the settings is edited."""
        if order.reset:
            return operations(request).reset_budget(order.service)
        return operations(request).set_budget(order.service, order.budget, order.period)

    return routes
