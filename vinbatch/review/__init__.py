"""The review page: a local web server on which an operator looks at repairs and corrects them.

Start with `app.py`, which lists the requests, and `static/main.js`, which starts the page. A `ReviewSession`
(`session.py`) holds a finished job (`job.py`) or a source that is being marked (`marking.py`).
`pictures.py` makes the previews, `repairs.py` finds single repairs, and `running.py` runs the job again.
`server.py` listens, and turns away every request that is not the page's own.
"""
