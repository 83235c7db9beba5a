"""A W&B server on loopback, with the queries and endpoints that the real client's source uses."""

import contextlib
import gzip
import http.server
import json
import re
import threading

from helpers import serving

KEY, ENTITY = "a" * 40, "team"


class Run:
    def __init__(self):
        self.fields, self.streams, self.files, self.exit_code = {}, {}, {}, None

    def lines(self, name):
        lines = self.streams.get(f"wandb-{name}", {})
        return [lines[offset] for offset in sorted(lines)]

    @property
    def history(self):
        return list(map(json.loads, self.lines("history.jsonl")))

    @property
    def summary(self):
        return json.loads(["{}", *self.lines("summary.json")][-1])

    def steps_with(self, key):
        return [row["step"] for row in self.history if key in row]


class Handler(http.server.BaseHTTPRequestHandler):
    def answer(self, content, status=200):
        body = json.dumps(content).encode()
        with contextlib.suppress(ConnectionError):
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    def body(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        return gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body

    def do_PUT(self):
        _, _, project, name, path = self.path.split("/", 4)
        self.server.runs[project, name].files[path] = self.body()
        self.answer({})

    def do_POST(self):
        body = self.body()
        self.path = re.sub(r"^http://[^/]+", "", self.path)  # As a proxy is asked.
        self.server.may_answer.wait(60)
        if self.server.is_gone:
            return  # The connection closes with no answer.
        if stream := re.fullmatch(r"/files/\w+/(.+)/(.+)/file_stream", self.path):
            run, request = self.server.runs[stream[1], stream[2]], json.loads(body)
            for name, chunk in request.get("files", {}).items():
                run.streams.setdefault(name, {}).update(enumerate(chunk["content"], chunk["offset"]))
            run.exit_code = request.get("exitcode", run.exit_code)
            self.answer({"exitcode": None, "limits": {}})
        elif self.path == "/graphql":
            request = json.loads(body)
            self.server.sent.append(request)
            self.graphql(request["query"], request.get("variables") or {})
        else:
            self.answer({}, 404)

    def graphql(self, query, given):
        runs, key = self.server.runs, (given.get("project"), given.get("name") or given.get("run"))
        project = {"id": "1", "name": key[0], "entity": {"id": "1", "name": ENTITY}}
        if "upsertBucket" in query:
            if key in self.server.deleted:
                message = f"run {key[1]} was previously created and deleted; try a new run id"
                return self.answer({"errors": [{"message": message}]}, 409)
            if self.server.refuses_runs:
                return self.answer({"errors": [{"message": "permission denied"}]}, 403)
            key = tuple(given["id"].split("/")) if given.get("id") else key
            is_new, run = key not in runs, runs.setdefault(key, Run())
            run.fields |= {name: value for name, value in given.items() if value is not None}
            data = {
                "upsertBucket": {
                    "bucket": self.bucket(key) | {"project": project | {"name": key[0]}},
                    "inserted": is_new,
                }
            }
        elif "SweepWithRuns" in query:
            data = {"project": {"sweep": {"config": self.server.sweep, "state": "RUNNING", "runs": {"edges": []}}}}
        elif "createAgent" in query:
            data = {"createAgent": {"agent": {"id": "4"}}}
        elif "agentHeartbeat" in query:
            is_idle = not json.loads(given["runState"])
            commands = [self.server.trials.pop(0) if self.server.trials else {"type": "exit"}] if is_idle else []
            data = {"agentHeartbeat": {"agent": {"id": "4"}, "commands": json.dumps(commands)}}
        elif "RunResumeStatus" in query:
            data = {"model": project | {"bucket": self.bucket(key)}}
        elif "createRunFiles" in query:
            files = [
                {"name": name, "uploadUrl": f"{self.server.url}/upload/{key[0]}/{key[1]}/{name}"}
                for name in given["files"]
            ]
            data = {"createRunFiles": {"runID": "/".join(key), "uploadHeaders": [], "files": files}}
        elif "createArtifact(" in query:  # As for content that the server has already, so no upload follows.
            self.server.artifacts.append(given["input"]["artifactTypeName"])
            artifact = {"id": "3", "state": "COMMITTED", "artifactSequence": {"latestArtifact": {"id": "3"}}}
            data = {"createArtifact": {"artifact": artifact}}
        elif "artifact(name" in query:
            data = {"project": {"artifact": None}}
        elif "upsertView" in query:
            self.server.views[given["name"]] = given["spec"]
            data = {"upsertView": {"view": {"id": "2", "name": given["name"]}, "inserted": "id" not in given}}
        elif "allViews" in query:
            spec = self.server.views.get(given["viewName"])
            edges = [{"node": {"id": "2", "displayName": "view", "spec": spec}}] if spec else []
            data = {"project": {"allViews": {"edges": edges}}}
        elif re.search(r"\bruns\(filters", query):
            ((field, wanted),) = json.loads(given["filters"]).items()
            edges = []
            for found, run in runs.items():
                config = json.loads(run.fields.get("config", "{}"))
                if found[0] == key[0] and config.get(field.removeprefix("config."), {}).get("value") == wanted:
                    edges.append({"node": self.bucket(found), "cursor": found[1]})
            listed = {"edges": edges, "pageInfo": {"endCursor": None, "hasNextPage": False}}
            data = {"project": {"internalId": "1", "runCount": len(edges), "readOnly": False, "runs": listed}}
        elif re.search(r"\brun\(name", query):
            data = {"project": {"run": self.bucket(key)}}
        else:
            viewer = {"id": "1", "entity": ENTITY, "username": "user", "name": "user", "email": "", "admin": False}
            viewer |= {"flags": "{}", "deletedAt": None, "teams": {"edges": []}, "apiKeys": {"edges": []}}
            data = {"viewer": viewer, "serverInfo": {"features": []}}
        return self.answer({"data": data})

    def bucket(self, key):
        if (run := self.server.runs.get(key)) is None:
            return None
        history = run.lines("history.jsonl")
        return {
            "id": "/".join(key), "name": key[1], "displayName": run.fields.get("displayName"), "state": "finished",
            "config": run.fields.get("config", "{}"), "summaryMetrics": json.dumps(run.summary), "stopped": False,
            "historyLineCount": len(history), "historyTail": json.dumps(history[-1:]),
            "tags": run.fields.get("tags", []),
            "logLineCount": 0, "eventsLineCount": 0, "eventsTail": "[]", "wandbConfig": '{"t": 1}', "projectId": "1",
        }  # fmt: skip

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def mock_wandb():
    with serving(Handler) as server:
        server.runs, server.deleted, server.is_gone, server.may_answer = {}, set(), False, threading.Event()
        server.artifacts, server.sweep, server.trials = [], "", []
        server.views, server.refuses_runs = {}, False
        server.may_answer.set()
        yield server
