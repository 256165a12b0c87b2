# From the top of the checkout:
#
#   docker build -f deploy/Dockerfile -t dicomweb-gateway:0.1.0 .

# Current releases of imagecodecs, with their memory-safety fixes, need Python 3.12 or later.
FROM python:3.14-slim AS build
COPY . /src
RUN python -m venv --without-pip /opt/gateway \
 && pip --python /opt/gateway/bin/python install --no-cache-dir /src

FROM python:3.14-slim
COPY --from=build /opt/gateway /opt/gateway
RUN install -d -o 10001 -g 10001 -m 700 /state
# It listens beyond loopback, so it refuses to start until `auth` is set.
ENV PATH=/opt/gateway/bin:$PATH \
    GATEWAY_SERVER__HOST=0.0.0.0 \
    GATEWAY_STATE_DIR=/state
USER 10001:10001
# The only place that it writes to, so the root can be read-only.
VOLUME /state
EXPOSE 8080
ENTRYPOINT ["dicomweb-gateway"]
CMD ["serve"]
