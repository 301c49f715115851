"""Home Assistant with only the integrations that the recipes use. It runs in its own environment.

Its usual start also brings discovery, analytics and a search for the machine's address, which all
reach out. So does its `http` integration, and a few routes here stand in for that.
"""

import asyncio
import logging
import sys

from aiohttp import ThreadedResolver, web
from homeassistant import bootstrap, config, config_entries, core, core_config, loader, setup
from homeassistant.helpers import aiohttp_client
from homeassistant.helpers.json import json_dumps

INTEGRATIONS = (
    *("homeassistant", "persistent_notification", "input_number", "input_boolean"),
    *("rest_command", "template", "automation"),
)


class PlainResolver(ThreadedResolver):
    """Home Assistant's own joins the network's multicast group."""

    real_close = ThreadedResolver.close


async def start(folder):
    aiohttp_client._async_make_resolver = lambda _: PlainResolver()
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    keys = await config.async_hass_config_yaml(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, keys)
    await bootstrap.async_load_base_functionality(hass)
    await core_config.async_process_ha_core_config(hass, {"time_zone": "Europe/Berlin"})
    for name in INTEGRATIONS:
        if not await setup.async_setup_component(hass, name, keys):
            sys.exit(f"{name} cannot be set up.")
    await hass.async_start()
    return hass


def routes(hass):
    def answer(value):
        return web.json_response(value, dumps=json_dumps)

    async def settings(_):
        return answer(hass.config.as_dict())

    async def states(_):
        return answer({state.entity_id: state for state in hass.states.async_all()})

    async def set_state(request):
        body = await request.json()
        hass.states.async_set(request.match_info["entity"], body["state"], body.get("attributes"))
        return answer({})

    async def call(request):
        service, data = request.match_info.values(), await request.json()
        return answer(await hass.services.async_call(*service, data, True, return_response=True))

    async def notifications(_):
        return answer([each["message"] for each in hass.data["persistent_notification"].values()])

    return [
        web.get("/api/config", settings),
        web.get("/api/states", states),
        web.post("/api/states/{entity}", set_state),
        web.post("/api/services/{domain}/{service}", call),
        web.get("/notifications", notifications),
    ]


async def main(folder, port):
    logging.basicConfig(level=logging.WARNING)
    app = web.Application()
    app.add_routes(routes(await start(folder)))
    await (runner := web.AppRunner(app)).setup()
    await web.TCPSite(runner, "127.0.0.1", int(port)).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
