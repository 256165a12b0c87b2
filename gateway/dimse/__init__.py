"""DIMSE on asyncio: associations, a pool of them, and a storage SCP for C-MOVE.

    async with pool.lease([ProposedContext(STUDY_ROOT_FIND)], Priority.SEARCH) as association:
        syntax = association.syntax_for(STUDY_ROOT_FIND)
        async with association.find(STUDY_ROOT_FIND, encode(query, syntax)) as matches:
            async for match in matches:
                ...

`pdu`, `commands`, `messages` and `negotiation` turn bytes into values and do no I/O.
`connection` owns the socket, `provider` joins the two, and `operation` follows one request.
"""
