"""LiteX registers of several words, and entries that cannot be served: URI"""

import sys

import crateway


def is_refused(call):
    try:
        call()
    except crateway.InputError:
        return True
    return False


with crateway.connect() as gateway:
    board = gateway.board(sys.argv[1], table="soc.csv")
    for value in [200, 1 << 40, (1 << 159) + 5]:
        board.write("key", value)
        job = board.job()
        job.write("key", value)
        job.test("key", equals=value)
        read = job.read("key")
        assert board.read("key") == gateway.run(job).check().value(read) == value
    assert list(board.read_block("key", 5)) == [1 << 31, 0, 0, 0, 5]
    assert is_refused(lambda: board.write("key", 1 << 160)) and is_refused(lambda: board.write("key", -1))

    boards = gateway.boards("connections.xml")
    assert boards["good"].read("key") == value
    assert boards["pcie"].uri.startswith("ipbuspcie")
    assert is_refused(lambda: boards["pcie"].read(0)) and is_refused(boards["pcie"].job)
print("passed")
