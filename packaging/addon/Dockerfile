# The Supervisor builds this in the folder that ./assemble makes. Nothing is compiled or downloaded.
FROM scratch
ARG BUILD_ARCH
# An archive, because a copy over Samba does not keep a file executable.
ADD ${BUILD_ARCH}.tar.gz /
ENV PATH=/usr/local/bin FIELDBRIDGE_CONFIG=/config/bridge.yaml
CMD ["fieldbridge", "addon"]
