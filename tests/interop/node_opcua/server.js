// node server.js PORT FOLDER serves the loop on loopback, encrypted, to user "tunegate" with PLC_PASSWORD.
// It prints one JSON line when it is ready and one for each write, and ends when its input closes.
import path from "node:path";
import {
  DataType, MessageSecurityMode, OPCUACertificateManager, OPCUAServer, SecurityPolicy, StatusCodes, Variant,
  VariantArrayType,
} from "node-opcua";
import { SCAN, scan, tags } from "./loop.js";

const [port, folder] = process.argv.slice(2);
const report = (event) => console.log(JSON.stringify(event));
const store = (name) =>
  new OPCUACertificateManager({ rootFolder: path.join(folder, name), automaticallyAcceptUnknownCertificate: false });

const server = new OPCUAServer({
  host: "127.0.0.1",
  hostname: "127.0.0.1",
  port: Number(port),
  securityModes: [MessageSecurityMode.SignAndEncrypt],
  securityPolicies: [
    SecurityPolicy.Basic256Sha256, SecurityPolicy.Aes128_Sha256_RsaOaep, SecurityPolicy.Aes256_Sha256_RsaPss,
  ],
  allowAnonymous: false,
  serverCertificateManager: store("applications"),
  userCertificateManager: store("users"),
  userManager: { isValidUser: (user, password) => user === "tunegate" && password === process.env.PLC_PASSWORD },
});
await server.initialize();

const space = server.engine.addressSpace;
const namespace = space.registerNamespace("urn:example:cooler");
const block = namespace.addObject({ organizedBy: space.rootFolder.objects, browseName: "DB 1" });
for (const name of Object.keys(tags)) {
  const dataType = name === "Mode" ? DataType.Int16 : DataType.Float;
  const access = name === "PV" ? "CurrentRead" : "CurrentRead | CurrentWrite";
  namespace.addVariable({
    componentOf: block,
    browseName: name,
    nodeId: `s="DB 1"."${name}"`,
    dataType,
    accessLevel: access,
    userAccessLevel: access,
    minimumSamplingInterval: 0,
    value: {
      get: () => new Variant({ dataType, value: tags[name] }),
      set: ({ value }) => {
        tags[name] = value;
        report({ event: "write", name, value });
        return StatusCodes.Good;
      },
    },
  });
}
const structure = space.constructExtensionObject(space.findDataType("Range"), { low: 1, high: 2 });
for (const [name, dataType, value] of [
  ["Array", "Float", { dataType: DataType.Float, arrayType: VariantArrayType.Array, value: [1, 2, 3] }],
  ["Text", "String", { dataType: DataType.String, value: "AUTO" }],
  ["Structure", "Range", { dataType: DataType.ExtensionObject, value: structure }],
]) {
  const valueRank = name === "Array" ? 1 : -1;
  namespace.addVariable({ componentOf: block, browseName: name, nodeId: `s=${name}`, dataType, valueRank, value });
}
await server.start();

// Scans missed on a busy machine are made up, so that the plant keeps to the wall clock.
let due = performance.now();
setInterval(() => {
  for (; due <= performance.now(); due += 1000 * SCAN) scan();
}, 5);
process.stdin.on("end", () => process.exit()).resume();
report({ event: "ready", certificate: server.certificateFile });
