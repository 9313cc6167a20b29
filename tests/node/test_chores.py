import asyncio

from fedsitl.node.chores import in_background, repeat


def test_a_chore_is_done_when_woken_outlasts_a_failure_and_ends_with_its_block(caplog):
    async def wake_twice():
        sooner, done = asyncio.Event(), asyncio.Queue()

        async def chore():
            done.put_nowait(None)
            raise KeyError

        async with asyncio.timeout(30), in_background(repeat("Sweeping", chore, 3600, sooner)):
            for _ in range(2):
                sooner.set()
                await done.get()
        return len(asyncio.all_tasks())

    assert asyncio.run(wake_twice()) == 1
    assert caplog.text.count("Sweeping failed with KeyError") == 2
