from cli.helpers import run_page
from harness import SOURCE


def test_the_recipe_runs_as_it_is_written(workdir, user):
    page, = SOURCE.glob("docs/**/landing.md")
    run_page(page.relative_to(SOURCE), workdir / "home", user, {})
