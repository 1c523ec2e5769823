{id: restart, permissions: [noc], triggers: [{type: manual}]}
