import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.basics import need
from tests.support.manual import ROOT
from tests.support.staged import Staged


def values(staged, name, by):
    families = text_string_to_metric_families(staged.http.get("/metrics").text)
    return {each.labels[by]: each.value for family in families for each in family.samples if each.name == name}


def test_the_metrics_match_the_views(staged):
    view = staged.views[0]
    arrivals = {site.name: pytest.approx(site.arrival_rps) for site in view.sites}
    assert values(staged, "edgesteer_site_arrivals_per_second", "site") == arrivals
    assert values(staged, "edgesteer_spend_total", "service") == {"inspect": view.budget.total_spend}
    assert view.budget.total_spend > 0
    staged.world.sites["west"].kill_agent()
    staged.advance(6)
    assert values(staged, "edgesteer_site_reporting", "site") == {"north": 1, "east": 1, "south": 1, "west": 0}
    assert values(staged, "edgesteer_site_plan_applied", "site") == {"north": 1, "east": 1, "south": 1}


def test_in_shadow_no_plan_is_due_and_any_name_is_a_valid_label(tmp_path):
    name = 'say "\\n" {x}'
    with Staged(tmp_path, shown_as={"north": name}, shadow=True).advance(6).served() as staged:
        assert values(staged, "edgesteer_site_plan_applied", "site") == {}
        assert values(staged, "edgesteer_site_reporting", "site")[name] == 1


def test_the_alert_rules_pass_their_unit_tests():
    command = [need("promtool"), "test", "rules", ROOT / "monitoring/alerts.test.yaml"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
