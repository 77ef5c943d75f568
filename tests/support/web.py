"""Clients of the web application, in memory."""

import httpx

from gateway.store.accounts import ROLES
from gateway.web.app import create_app
from gateway.web.auth.access import COOKIE, csrf_token


class Web:
    """The rig's application, with one user for each role, named after it."""

    def __init__(self, rig, password_hash=None):
        self.rig, self.app, self.accounts = rig, create_app(rig.gateway), rig.store.accounts
        for role in ROLES:
            self.accounts.add(role, role, "test", password_hash)

    def client(self, **options):
        return httpx.AsyncClient(transport=httpx.ASGITransport(self.app), base_url="http://127.0.0.1", **options)

    def by_token(self, name):
        return self.client(headers={"Authorization": f"Bearer {self.accounts.issue_token(name, 'test')}"})

    def by_cookie(self, name):
        cookie = self.accounts.log_in(name, "test")
        return self.client(cookies={COOKIE: cookie}, headers={"X-CSRF-Token": csrf_token(cookie)})
