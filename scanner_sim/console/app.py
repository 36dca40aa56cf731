"""The console's routes. They serve its own page only, and are no public interface."""

import asyncio
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError
from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.concurrency import run_in_threadpool
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from protocol.errors import InputError, SpinwireError, first_problem
from scanner_sim.console.desk import Desk
from scanner_sim.console.downloads import write_download
from scanner_sim.console.guard import SameOriginOnly, TokenError, has_token
from scanner_sim.console.orders import Order
from scanner_sim.console.pictures import Selection
from scanner_sim.console.run import Run
from scanner_sim.console.steering import Drag

M = TypeVar("M", bound=BaseModel)


def make_app(desk: Desk, token: str) -> Starlette:
    uploading = asyncio.Lock()

    def run_of(request: Request) -> Run:
        return desk.run(request.path_params["run"], has_token(request, token))

    def require_token(request: Request) -> None:
        if not has_token(request, token):
            raise TokenError

    async def upload(request: Request) -> Response:
        require_token(request)
        # The HTTP server holds the body to its stated length, unless it comes in chunks.
        if (
            "transfer-encoding" in request.headers
            or not (size := request.headers.get("content-length", "")).isdecimal()
        ):
            raise InputError("an upload must state its length")
        async with uploading:
            with ExitStack() as stack:
                receiving = desk.uploads.receiving(
                    request.path_params["name"], int(size), "folder" in request.query_params
                )
                write = await run_in_threadpool(stack.enter_context, receiving)
                async for chunk in request.stream():
                    write(chunk)
                await run_in_threadpool(stack.close)
        return JSONResponse({"files": desk.uploads.names})

    async def offer(request: Request) -> Response:
        require_token(request)
        order = _validated(Order, await request.body()).model_copy(update={"file": request.path_params["name"]})
        return JSONResponse(await run_in_threadpool(desk.offer, order))

    async def start(request: Request) -> Response:
        order = _validated(Order, await request.body())
        return JSONResponse(desk.describe(await run_in_threadpool(desk.start, order, has_token(request, token))))

    def stop(request: Request) -> Response:
        run_of(request).stop()
        return JSONResponse({})

    async def steer(request: Request) -> Response:
        drag = _validated(Drag, await request.body())
        return JSONResponse(await run_in_threadpool(run_of(request).steer, drag))

    def localizer(request: Request) -> Response:
        return _array(run_of(request).localizer.picture(request.path_params["view"]))

    def stop_preparing(request: Request) -> Response:
        desk.stop_preparing()
        return JSONResponse({})

    def image(request: Request) -> Response:
        return _array(run_of(request).pictures.picture(_validated(Selection, dict(request.query_params))))

    def profile(request: Request) -> Response:
        return _array(run_of(request).pictures.profile(_validated(Selection, dict(request.query_params))))

    def download(request: Request) -> Response:
        run, selection = run_of(request), _validated(Selection, dict(request.query_params))
        folder = tempfile.TemporaryDirectory()
        path = write_download(run, request.path_params["ending"], selection, Path(folder.name))
        return FileResponse(path, filename=path.name, background=BackgroundTask(folder.cleanup))

    def refusal(request: Request, error: Exception) -> Response:
        answer = {"message": desk.uploads.without_folder(str(error)), "field": getattr(error, "field", None)}
        return JSONResponse(answer, 403 if isinstance(error, TokenError) else 400)

    routes = [
        Route("/api/form", lambda request: JSONResponse(desk.form(has_token(request, token)))),
        Route("/api/files/{name}", upload, methods=["PUT"]),
        Route("/api/files/{name}/offer", offer, methods=["POST"]),
        Route("/api/preparation", lambda request: JSONResponse({"activity": str(desk.activity)})),
        Route("/api/preparation/stop", stop_preparing, methods=["POST"]),
        Route("/api/runs", start, methods=["POST"]),
        Route("/api/runs/{run:int}", lambda request: JSONResponse(run_of(request).state())),
        Route("/api/runs/{run:int}/description", lambda request: JSONResponse(desk.describe(run_of(request)))),
        Route("/api/runs/{run:int}/stop", stop, methods=["POST"]),
        Route("/api/runs/{run:int}/steer", steer, methods=["POST"]),
        Route("/api/runs/{run:int}/localizer/{view}", localizer),
        Route("/api/runs/{run:int}/traces", lambda request: JSONResponse(run_of(request).traces())),
        Route("/api/runs/{run:int}/kspace", lambda request: _array(run_of(request).kspace.levels())),
        Route("/api/runs/{run:int}/image", image),
        Route("/api/runs/{run:int}/profile", profile),
        Route("/api/runs/{run:int}/download.{ending}", download),
        Mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True)),
    ]
    handlers = {SpinwireError: refusal, ClientDisconnect: refusal}
    return Starlette(routes=routes, middleware=[Middleware(SameOriginOnly)], exception_handlers=handlers)


def _validated(model: type[M], data: bytes | dict[str, str]) -> M:
    try:
        return model.model_validate_json(data) if isinstance(data, bytes) else model.model_validate(data)
    except ValidationError as error:
        raise InputError(f"bad request: {first_problem(error)}") from None


def _array(values: np.ndarray) -> Response:
    headers = {"X-Shape": ",".join(map(str, values.shape))}
    return Response(values.astype("<f4").tobytes(), headers=headers, media_type="application/octet-stream")
