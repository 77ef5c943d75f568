"""A session's report: one HTML file that needs no server and no network."""

from importlib.metadata import version

from markupsafe import Markup

from gateway.engine.documents import Session
from gateway.store.database import stamp
from gateway.store.store import Store
from gateway.web.review import figures
from gateway.web.review import session as review
from gateway.web.templating import STATIC_FILES, environment


def render_report(store: Store, session: Session, nonce: str = "") -> str:
    """`nonce` lets the report's scripts run where it is served under a content security policy."""
    session = review.with_its_proposal(store, session)
    found = review.of_session(store, session)
    drawn = found.figures | figures.trends(session, review.trace_of(store, session)) | figures.costs(session)
    inline = {name: Markup(STATIC_FILES[name].read_text("utf-8")) for name in ("console.css", "plotly.js", "charts.js")}
    return environment.get_template("report.html").render(
        session=session,
        review=found,
        figures=drawn,
        inline=inline,
        nonce=nonce,
        last_entry=next(store.audit.entries(session=session.id, limit=1)),
        made_at=stamp(),
        version=version("tunegate"),
    )
