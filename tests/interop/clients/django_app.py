"""Django's cache, with pages and sessions in it, on the port in REDIS_PORT."""

import os
from datetime import date
from itertools import count
from typing import Any

import django  # type: ignore[import-untyped]
from django.conf import settings  # type: ignore[import-untyped]
from django.core.cache import cache  # type: ignore[import-untyped]
from django.http import HttpResponse  # type: ignore[import-untyped]
from django.test import Client  # type: ignore[import-untyped]
from django.urls import path  # type: ignore[import-untyped]
from django.views.decorators.cache import cache_page  # type: ignore[import-untyped]

from waiting import until

settings.configure(
    ALLOWED_HOSTS=["testserver"],
    CACHES={
        "default": {
            "BACKEND": "django.core.cache.backends.redis.RedisCache",
            "LOCATION": f"redis://127.0.0.1:{os.environ['REDIS_PORT']}/2",
        }
    },
    MIDDLEWARE=["django.contrib.sessions.middleware.SessionMiddleware"],
    ROOT_URLCONF=__name__,
    SECRET_KEY="unused",
    SESSION_ENGINE="django.contrib.sessions.backends.cache",
)
django.setup()
renderings = count(1)


def page(_: Any) -> Any:
    return HttpResponse(next(renderings))


def visits(request: Any) -> Any:
    request.session["visits"] = request.session.get("visits", 0) + 1
    return HttpResponse(request.session["visits"])


urlpatterns = [path("page", cache_page(1000)(page)), path("visits", visits)]

values = {"day": date(2000, 1, 2), "large": b"\xff" * 1_000_000, "count": 1}
cache.set_many(values)
assert cache.get_many([*values, "absent"]) == values
assert cache.incr("count", 4) == 5 and not cache.add("count", 0)
assert cache.touch("day", 1)
until("the key expires", lambda: not cache.has_key("day"))
assert cache.delete("large") and cache.get_or_set("large", "small") == "small"

one, other = Client(), Client()
seen = [browser.get("/visits").content for browser in (one, one, other)]
assert seen == [b"1", b"2", b"1"]
assert one.get("/page").content == other.get("/page").content == b"1"
cache.clear()
assert (one.get("/page").content, one.get("/visits").content) == (b"2", b"1")
