name: ctxsyn
