"""Today's service answers what the last release's programs were recorded saying."""

import json
from contextlib import ExitStack

import pytest

from scenes.conversations import KINDS, RECORDINGS, connect_as, read_frame, set_the_scene
from harness import wait_until
from harness.service import connect, directory, message, receive

# These differ from run to run. A caller at most sends them back.
MADE_UP = {"handle", "number", "run", "for_browser"}
# An old caller takes these at any time, in any number, and does not answer them.
ASIDES = {"Alive", "Tell", "Warn", "Write"}


def name_of(sent):
    return sent if isinstance(sent, str) else next(iter(sent))


def check_serves(old, new, made_up):
    """A caller ignores fields that it does not know, and only passes sentences on."""
    assert type(new) is type(old), (old, new)
    if isinstance(old, dict):
        # A member with a capital is the one variant of an enum.
        assert set(old) <= set(new) and (len(new) == 1 or not name_of(old)[0].isupper()), (old, new)
        for name in old:
            if name in MADE_UP:
                assert isinstance(new[name], type(old[name])), (old, new)
                made_up[old[name]] = new[name]
            else:
                check_serves(old[name], new[name], made_up)
    elif isinstance(old, list):
        assert len(new) == len(old), (old, new)
        for pair in zip(old, new):
            check_serves(*pair, made_up)
    elif not (isinstance(old, str) and " " in old):
        assert new == old


def brought_up_to_date(sent, made_up):
    if not isinstance(sent, dict):
        return sent if isinstance(sent, list) else made_up.get(sent, sent)
    if "device_and_inode" in sent:
        return directory(sent["path"])
    return {name: brought_up_to_date(value, made_up) for name, value in sent.items()}


def next_word(caller, printed):
    while True:
        frame = read_frame(caller)
        assert frame, "the service hung up"
        word, attached = json.loads(frame[0]), frame[1].decode()
        if word == {"Write": "Output"}:
            printed.append(attached)
        if name_of(word) not in ASIDES:
            return word, attached


@pytest.mark.parametrize("kind", KINDS)
def test_a_recorded_conversation_goes_as_it_did(kind, pmxcfs, cluster, host, request):
    set_the_scene(cluster, host)
    request.getfixturevalue("client")
    events = [json.loads(line) for line in (RECORDINGS / f"{kind}.jsonl").read_text().splitlines()]
    callers, made_up, printed, asked, entries = {}, {}, [], None, []
    with ExitStack() as stack:
        for event in events:
            number = event["connection"]
            if "opened-by" in event:
                callers[number] = stack.enter_context(connect_as(event["opened-by"]))
            elif "closed-by" in event:
                callers.pop(number).close()
            elif "caller" in event:
                asked = brought_up_to_date(event["caller"], made_up)
                callers[number].sendall(message(asked, event["attached"].encode()))
                if "purpose" in asked and name_of(asked["purpose"]) == "Log":
                    entries.append(asked["purpose"]["Log"]["text"])
            elif number in callers and name_of(event["service"]) not in ASIDES:
                word, attached = next_word(callers[number], printed)
                check_serves(event["service"], word, made_up)
                assert asked == "Counters" or attached == event["attached"]
    output = (event["attached"] for event in events if event.get("service") == {"Write": "Output"})
    assert "".join(printed) == "".join(output)
    assert entries or kind != "log"
    for text in entries:
        wait_until(lambda: text in "".join(pmxcfs.cluster_log()), text, patience=10)


def recorded_request(kind):
    events = map(json.loads, (RECORDINGS / f"{kind.lower()}.jsonl").read_text().splitlines())
    hellos = (event["caller"] for event in events if "purpose" in event.get("caller", {}))
    hello = next(hello for hello in hellos if kind in hello["purpose"])
    return brought_up_to_date(hello["purpose"][kind], {})


@pytest.mark.parametrize("kind, field", [
    (None, None), ("Login", "step"), ("Browser", "step"), ("Question", "question"), ("Log", "kind"),
])
@pytest.mark.parametrize("unknown", ["Levitate", {"Levitate": {"height": 2}}], ids=["bare", "with details"])
def test_what_only_a_later_release_knows_is_declined(cluster, host, service, kind, field, unknown):
    host.enable_nss()
    purpose = {kind: {**recorded_request(kind), field: unknown}} if kind else unknown
    with connect() as caller:
        caller.sendall(message({"version": 1, "purpose": purpose}))
        [(welcome, why)] = receive(caller).items()
        assert welcome == "Declined" and "Levitate" in why and receive(caller) is None
    assert service.answers()
