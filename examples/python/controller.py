"""A controller for hello.v1.Greeting, on nothing but gRPC. docs/controller-protocol.md explains each step."""

import logging
import os
import socket
import threading
import time
import uuid

import grpc
from greeting_pb2 import Greeting
from hashicorp.consul.resource import resource_pb2 as pb
from hashicorp.consul.resource.resource_pb2_grpc import ResourceServiceStub
from praetor.core.v1.controllers_pb2 import Lease
from praetor.kv.v1.kv_pb2 import Entry

NAME = "hello/greeter"
HOLDER = f"{socket.gethostname()}/{os.getpid()}/{uuid.uuid4().hex[:8]}"
TTL = int(os.environ.get("LEASE_MS", 15000)) / 1000
GREETING = pb.Type(group="hello", group_version="v1", kind="Greeting")
ENTRY = pb.Type(group="kv", group_version="v1", kind="Entry")
LEASE = pb.ID(type=pb.Type(group="core", group_version="v1", kind="Lease"), name=NAME)
ALL_NAMESPACES = pb.Tenancy(namespace="*")
METADATA = [("x-consul-token", os.environ.get("CONSUL_HTTP_TOKEN", ""))]
Code = grpc.StatusCode

service = ResourceServiceStub(grpc.insecure_channel(os.environ.get("CONSUL_GRPC_ADDR", "127.0.0.1:8502")))


def call(rpc, request):
    return rpc(request, metadata=METADATA, timeout=10)


def resource(data, **fields):
    made = pb.Resource(**fields)
    made.data.Pack(data)
    return made


def read(resource_id):
    try:
        return call(service.Read, pb.ReadRequest(id=resource_id)).resource
    except grpc.RpcError as error:
        if error.code() == Code.NOT_FOUND:
            return None
        raise


def lease_data():
    lease = Lease(holder=HOLDER, ttl_ms=int(TTL * 1000))
    lease.renewed.GetCurrentTime()
    return lease


def take_lease():
    """Returns the ID of a new lease, once there is none or its holder has stopped renewing it."""
    version, since = None, 0
    while True:
        old = read(LEASE)
        if old and old.version != version:
            version, since = old.version, time.monotonic()
        if not old or time.monotonic() - since > Lease.FromString(old.data.value).ttl_ms / 1000:
            request = pb.TransactRequest()
            if old:
                request.operations.add(delete=pb.DeleteRequest(id=LEASE, version=old.version))
            request.operations.add(write=pb.WriteRequest(resource=resource(lease_data(), id=LEASE, version="0")))
            return call(service.Transact, request).resources[0].id
        time.sleep(TTL / 10)


def renew(fence, ended):
    renewed = time.monotonic()
    while not ended.wait(TTL / 5):
        started = time.monotonic()
        try:
            call(service.Write, pb.WriteRequest(resource=resource(lease_data(), id=LEASE), fence=fence))
            renewed = started
        except grpc.RpcError as error:
            if error.code() == Code.FAILED_PRECONDITION or time.monotonic() - renewed > 0.8 * TTL:
                ended.set()


def reconcile(greeting, fence):
    """The key is owned by the greeting, so the server deletes it when that goes."""
    key = pb.ID(type=ENTRY, tenancy=greeting.id.tenancy, name=f"hello/{greeting.id.name}")
    entry = Entry(value=Greeting.FromString(greeting.data.value).text.encode())
    call(service.Write, pb.WriteRequest(resource=resource(entry, id=key, owner=greeting.id), fence=fence))
    published = pb.Condition(type="Published", state=pb.Condition.STATE_TRUE)
    status = pb.Status(observed_generation=greeting.generation, conditions=[published])
    call(service.WriteStatus, pb.WriteStatusRequest(id=greeting.id, key=NAME, status=status, fence=fence))


def list_all():
    """Returns all greetings, and the index that they were read at."""
    request, greetings = pb.ListRequest(type=GREETING, tenancy=ALL_NAMESPACES, page_size=500), []
    while True:
        page = call(service.List, request)
        greetings.extend(page.resources)
        if not page.next_page_token:
            return greetings, page.index
        request.page_token = page.next_page_token


def lead(fence, ended):
    due, index = {}, None  # The IDs of the greetings that have yet to be reconciled, by uid.

    def work():
        for uid, greeting_id in list(due.items()):
            try:
                greeting = read(greeting_id)
                if greeting:
                    reconcile(greeting, fence)
                del due[uid]
            except grpc.RpcError as error:
                logging.warning("%r failed, and is tried again: %s", greeting_id.name, error.details())

    while not ended.is_set():
        try:
            if index is None:
                greetings, index = list_all()
                due.update((each.id.uid, each.id) for each in greetings)
            work()
            # The deadline makes the loop come round, to retry failures and to notice the end of the term.
            request = pb.WatchListRequest(type=GREETING, tenancy=ALL_NAMESPACES, after_index=index, follow_access=True)
            for event in service.WatchList(request, metadata=METADATA, timeout=TTL / 2):
                if event.HasField("upsert"):
                    due[event.upsert.resource.id.uid] = event.upsert.resource.id
                    work()
                index = event.resume_index or index
        except grpc.RpcError as error:
            if error.code() == Code.OUT_OF_RANGE:
                index = None
            elif error.code() != Code.DEADLINE_EXCEEDED:
                logging.warning("the watch broke: %s", error.details())
                ended.wait(1)


def main():
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    while True:
        try:
            fence, ended = take_lease(), threading.Event()
        except grpc.RpcError as error:
            logging.warning("the lease was not taken: %s", error.details())
            time.sleep(1)
            continue
        logging.info("this replica leads")
        threading.Thread(target=renew, args=(fence, ended), daemon=True).start()
        lead(fence, ended)
        logging.info("this replica no longer leads")


if __name__ == "__main__":
    main()
