"""A real artiq_master on loopback, seen through sipyco as the dashboard sees it."""

import asyncio
import json
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import h5py
import pytest

HOST = "127.0.0.1"
PATIENCE = 120


class Master:
    def __init__(self, root, *options, control=None):
        from sipyco.pc_rpc import Client

        self.root, self.changes = root, []
        with ExitStack() as stack:
            probes = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(4)]
            notify, free, *others = (probe.getsockname()[1] for probe in probes)
        self.control = control = control or free
        command = [sys.executable, "-m", "artiq.frontend.artiq_master", *options]
        command += ["--no-localhost-bind", "--bind", HOST]
        names = ("notify", "control", "logging", "broadcast")
        for name, port in zip(names, (notify, control, *others), strict=True):
            command += [f"--port-{name}", str(port)]
        with (root / "master.log").open("w") as log:
            self.process = subprocess.Popen(command, cwd=root, stdout=log, stderr=log)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._subscribers, self._views = [], {}
        self._connect = lambda target: Client(HOST, control, target)
        self._notify = notify

    def start(self):
        def connected():
            try:
                self._run(self._subscribe("explist_status"))
            except ConnectionRefusedError:
                return False
            return True

        # The master opens its control port before the one for subscribers.
        self.wait(connected)
        self.schedule = self._connect("schedule")
        # An earlier subscriber would get the list entry by entry, with no sign of the last one.
        self.wait(lambda: not self._views.get("explist_status", {}).get("scanning", True))
        for name in ("explist", "datasets"):
            self._run(self._subscribe(name))
        self.wait(lambda: len(self._views) == 3)
        self.experiments = self._views["explist"]
        return self

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    async def _subscribe(self, name):
        from sipyco.sync_struct import Subscriber

        def view(struct):
            self._views[name] = struct
            return struct

        subscriber = Subscriber(name, view, self.changes.append if name == "datasets" else None)
        await subscriber.connect(HOST, self._notify)
        self._subscribers.append(subscriber)

    def stop(self):
        if not self._thread.is_alive():
            return
        for subscriber in self._subscribers:
            self._run(subscriber.close())
        self._subscribers = []
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        try:
            if self.process.poll() is None:
                self.schedule.close_rpc()
                management = self._connect("master_management")
                management.terminate()
                management.close_rpc()
                self.process.wait(PATIENCE)
        finally:
            self.process.kill()

    @property
    def log(self):
        return (self.root / "master.log").read_text(errors="replace")

    @property
    def virtual_state(self):
        return json.loads((self.root / "calibrations/virtual_state.json").read_text())

    def wait(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not (found := condition()):
            assert self.process.poll() is None, self.log
            assert time.monotonic() < deadline, self.log
            time.sleep(0.05)
        return found

    def dataset(self, key):
        return self._views["datasets"].get(key, (False, None))[1]

    def points(self, key):
        """The index of each point of a dataset, in the order in which they were broadcast."""
        return [change["key"] for change in self.changes if change.get("path") == [key, 1]]

    def submit(self, class_name, **arguments):
        """As the dashboard does it: every argument is sent, and the default priority is used."""
        (entry,) = (e for e in self.experiments.values() if e["class_name"] == class_name)
        defaults = {name: kind["default"] for name, (kind, _, _) in entry["arginfo"].items()}
        expid = {"file": entry["file"], "class_name": class_name, "repo_rev": None}
        expid |= {"arguments": defaults | arguments, "log_level": 30}
        priority = entry["scheduler_defaults"].get("priority", 0)
        return self.schedule.submit("main", expid, priority, None, False)

    def result(self, rid):
        """The datasets in a run's HDF5 file, once it has ended and its broadcasts have arrived."""
        self.wait(lambda: rid not in self.schedule.get_status())
        # Broadcasts come in order, on a connection of their own, so this one arrives last.
        datasets = self._connect("dataset_db")
        datasets.set("test.last_ended", rid, persist=False)
        datasets.close_rpc()
        self.wait(lambda: self.dataset("test.last_ended") == rid)
        files = list(self.root.glob(f"results/*/*/{rid:09}-*.h5"))
        assert files, self.log
        with h5py.File(files[0]) as file:
            return {key: value[()] for key, value in file["datasets"].items()}


@pytest.fixture
def master(lab_folder):
    """Starts a master in the lab folder, with these command-line options."""
    with ExitStack() as stack:

        def start(*options, control=None):
            started = Master(lab_folder, *options, control=control)
            stack.callback(started.stop)
            return started.start()

        yield start
