# Any Debian image whose `pip` is that of Python 3.11 or later will do.
ARG BASE=python:3.11-slim
FROM ${BASE}

COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[all]" \
    && rm -r /src \
    && useradd --create-home --uid 1000 spinwire \
    && install --directory --owner spinwire /data

USER spinwire
WORKDIR /data
CMD ["recon-server", "serve"]
