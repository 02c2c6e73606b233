# Builds the image for the lab's S-CSCF, balancer, stand-in HSS and database, from Debian 12's packages.
ARG BASE_IMAGE=debian:bookworm-slim
FROM ${BASE_IMAGE}
ARG PACKAGES="kamailio kamailio-ims-modules kamailio-presence-modules postgresql python3-minimal"
RUN dpkg -s ${PACKAGES} >/dev/null 2>&1 || { \
      apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends ${PACKAGES} \
      && rm -rf /var/lib/apt/lists/*; }
COPY . /lab
USER nobody
